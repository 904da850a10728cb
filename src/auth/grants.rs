//! What a principal may do.

use std::sync::Arc;

use super::Permission;

/// The roles and permissions of one account, as its [`Realm`](super::Realm) gives them.
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct Grants {
    roles: Vec<String>,
    permissions: Vec<Permission>,
}

impl Grants {
    /// No role and no permission.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a role. Roles are compared exactly, and imply no permission.
    pub fn role(mut self, role: impl Into<String>) -> Self {
        self.roles.push(role.into());
        self
    }

    /// Adds a permission.
    pub fn permission(mut self, permission: Permission) -> Self {
        self.permissions.push(permission);
        self
    }
}

/// The grants of a principal and its aliases.
pub(super) struct EffectiveGrants(pub(super) Vec<Arc<Grants>>);

impl EffectiveGrants {
    pub(super) fn has_role(&self, role: &str) -> bool {
        self.0.iter().flat_map(|grants| &grants.roles).any(|held| held == role)
    }

    pub(super) fn permits(&self, wanted: &Permission) -> bool {
        self.0.iter().flat_map(|grants| &grants.permissions).any(|held| held.implies(wanted))
    }
}
