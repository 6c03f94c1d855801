//! From Keystone's roles to ours.

use crate::role::Role;

/// The Keystone roles that allow less than a whole project. The first that a user has counts.
const NARROW_ROLES: [(&str, Role); 3] = [
    ("consume", Role::Consume),
    ("produce", Role::Produce),
    ("reader", Role::Read),
];

/// Any role in a project opens it, as in Zaqar, unless all of them are among the narrow ones.
pub(super) fn role_for(names: &[String], admin_role: &str) -> Option<Role> {
    let has = |wanted: &str| names.iter().any(|name| name.eq_ignore_ascii_case(wanted));
    let is_narrow = |name: &String| {
        NARROW_ROLES
            .iter()
            .any(|(narrow, _)| name.eq_ignore_ascii_case(narrow))
    };

    if has(admin_role) {
        Some(Role::Admin)
    } else if !names.iter().all(is_narrow) {
        Some(Role::Full)
    } else {
        let first = NARROW_ROLES.into_iter().find(|(name, _)| has(name));
        first.map(|(_, role)| role)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keystone_roles_map_onto_ours() {
        let role = |names: &[&str]| {
            let names: Vec<_> = names.iter().map(|name| name.to_string()).collect();
            role_for(&names, "queue-admin")
        };
        assert_eq!(role(&["reader", "Queue-Admin"]), Some(Role::Admin));
        assert_eq!(role(&["admin", "reader"]), Some(Role::Full));
        assert_eq!(role(&["member", "reader"]), Some(Role::Full));
        assert_eq!(role(&["reader", "produce"]), Some(Role::Produce));
        assert_eq!(role(&["reader"]), Some(Role::Read));
        assert_eq!(role(&[]), None);
    }
}
