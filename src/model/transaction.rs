//! Changes to attributes that take effect together.

use std::{collections::BTreeMap, fmt};

use serde::{Serialize, de::DeserializeOwned};
use smol_str::SmolStr;

use super::{Attributes, Policy, value};
use crate::Error;

/// New JSON texts by name; `None` removes.
pub(crate) type Changes = BTreeMap<SmolStr, Option<String>>;

/// The attributes of one session inside [`transact`](crate::Session::transact) or a birth hook.
///
/// It reads its own writes. They take effect together, and only if the closure returns `Ok`.
pub struct Transaction<'a> {
    base: &'a Attributes,
    policy: &'a Policy,
    pub(super) changes: Changes,
}

impl<'a> Transaction<'a> {
    pub(super) fn new(base: &'a Attributes, policy: &'a Policy) -> Self {
        Self { base, policy, changes: Changes::new() }
    }

    /// Reads an attribute.
    ///
    /// # Errors
    /// If it is not a `T`.
    pub fn get<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>, Error> {
        value::decode(name, self.json(name))
    }

    /// Whether the attribute is set.
    pub fn contains(&self, name: &str) -> bool {
        self.json(name).is_some()
    }

    /// Sets an attribute.
    ///
    /// # Errors
    /// If the value is not expressible as JSON, or is too large or too deep.
    pub fn insert(&mut self, name: &str, value: impl Serialize) -> Result<(), Error> {
        let json = value::encode(name, &value, self.policy)?;
        self.changes.insert(name.into(), Some(json));
        Ok(())
    }

    /// Removes an attribute and returns it.
    ///
    /// # Errors
    /// If it is not a `T`; it then stays.
    pub fn remove<T: DeserializeOwned>(&mut self, name: &str) -> Result<Option<T>, Error> {
        let value = self.get(name)?;
        if self.base.get(name).is_some() {
            self.changes.insert(name.into(), None);
        } else {
            self.changes.remove(name);
        }
        Ok(value)
    }

    /// Removes every attribute.
    pub fn clear(&mut self) {
        self.changes = self.base.iter().map(|(name, _)| (name.into(), None)).collect();
    }

    fn json(&self, name: &str) -> Option<&str> {
        self.changes.get(name).map_or_else(|| self.base.get(name), Option::as_deref)
    }
}

impl fmt::Debug for Transaction<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transaction").field("changed", &self.changes.keys()).finish_non_exhaustive()
    }
}
