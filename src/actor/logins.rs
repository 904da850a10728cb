use std::collections::{BTreeMap, BTreeSet};

use uuid::Uuid;

use crate::model::PrincipalHash;

/// Which parents hold whose logins, for sessions in memory. A store keeps its own index.
#[derive(Default)]
pub(super) struct LoginIndex {
    by_term: BTreeSet<(PrincipalHash, Uuid)>,
    by_parent: BTreeMap<Uuid, Vec<PrincipalHash>>,
}

impl LoginIndex {
    pub(super) fn set(&mut self, parent: Uuid, terms: Vec<PrincipalHash>) {
        for term in self.by_parent.remove(&parent).unwrap_or_default() {
            self.by_term.remove(&(term, parent));
        }
        if !terms.is_empty() {
            self.by_term.extend(terms.iter().map(|term| (*term, parent)));
            self.by_parent.insert(parent, terms);
        }
    }

    pub(super) fn find(&self, term: PrincipalHash) -> Vec<Uuid> {
        self.by_term
            .range((term, Uuid::nil())..=(term, Uuid::max()))
            .map(|(_, parent)| *parent)
            .collect()
    }

    pub(super) fn len(&self) -> usize {
        self.by_term.len()
    }
}
