//! A sleeping parent in one allocation. The encoding never leaves the process, so it may change.

use crate::{model::Parent, store::Version};

/// A parent and the version of its record.
pub(super) struct PackedParent(Box<[u8]>);

impl PackedParent {
    pub(super) fn pack(mut parent: Parent, version: Option<Version>) -> Self {
        // Most children have their parent's client, whose agent would be packed once for each.
        let first_client = &parent.root.client;
        let shares_client: Vec<bool> = (parent.children.iter_mut())
            .map(|child| {
                child.data.client.take_if(|own| Some(&*own) == first_client.as_ref()).is_some()
            })
            .collect();
        let state = (parent, shares_client, version.map(|version| version.0));
        let bytes =
            postcard::to_allocvec(&state).expect("a parent holds nothing that postcard refuses");
        // A copy, since shrinking in place leaves a gap in the heap after each parent.
        Self(bytes.as_slice().into())
    }

    pub(super) fn unpack(&self) -> (Parent, Option<Version>) {
        let (mut parent, shares_client, version): (Parent, Vec<bool>, Option<u64>) =
            postcard::from_bytes(&self.0).expect("`pack` wrote these bytes");
        for (child, _) in
            parent.children.iter_mut().zip(shares_client).filter(|(_, shares)| *shares)
        {
            child.data.client.clone_from(&parent.root.client);
        }
        (parent, version.map(Version))
    }
}
