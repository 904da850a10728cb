//! Which parents hold whose logins, for sessions in memory. A store keeps its own index.

use std::collections::{BTreeMap, BTreeSet};

use uuid::Uuid;

use crate::model::PrincipalHash;

#[derive(Default)]
pub(super) struct LoginIndex {
    by_principal: BTreeSet<(PrincipalHash, Uuid)>,
    by_parent: BTreeMap<Uuid, Vec<PrincipalHash>>,
}

impl LoginIndex {
    pub(super) fn set(&mut self, parent: Uuid, principals: Vec<PrincipalHash>) {
        for principal in self.by_parent.remove(&parent).unwrap_or_default() {
            self.by_principal.remove(&(principal, parent));
        }
        if !principals.is_empty() {
            self.by_principal.extend(principals.iter().map(|principal| (*principal, parent)));
            self.by_parent.insert(parent, principals);
        }
    }

    pub(super) fn find(&self, principal: PrincipalHash) -> Vec<Uuid> {
        self.by_principal
            .range((principal, Uuid::nil())..=(principal, Uuid::max()))
            .map(|(_, parent)| *parent)
            .collect()
    }

    pub(super) fn len(&self) -> usize {
        self.by_principal.len()
    }
}
