//! From Keystone's roles to ours.

use crate::role::Role;
use crate::settings::Settings;

/// The Keystone roles that allow less than a whole project.
const NARROW_ROLES: [(&str, Role); 3] = [
    ("consume", Role::Consume),
    ("produce", Role::Produce),
    ("reader", Role::Read),
];

/// The Keystone roles that reach beyond their project, and where they do.
pub(super) struct RoleMap {
    admin_role: String,
    monitor_role: Option<String>,
    admin_project: Option<String>,
}

impl RoleMap {
    pub fn new(settings: &Settings) -> Self {
        Self {
            admin_role: settings.keystone_admin_role.clone(),
            monitor_role: settings.keystone_monitor_role.clone(),
            admin_project: settings.keystone_admin_project.clone(),
        }
    }

    /// The widest first. Any role in a project opens it, as in Zaqar, unless all of them are among
    /// the narrow ones and the monitor's.
    ///
    /// `is_admin_project` is Keystone's word, which the operator's choice of a project overrides.
    pub fn roles_for(&self, names: &[String], project: &str, is_admin_project: bool) -> Vec<Role> {
        let has = |wanted: &str| names.iter().any(|name| name.eq_ignore_ascii_case(wanted));
        let runs_cluster = match &self.admin_project {
            Some(id) => id == project,
            None => is_admin_project,
        };
        if runs_cluster && has(&self.admin_role) {
            return vec![Role::Admin];
        }

        let mut roles = Vec::new();
        if names.iter().any(|name| self.opens_project(name)) {
            roles.push(Role::Full);
        } else {
            let held = NARROW_ROLES.into_iter().filter(|(name, _)| has(name));
            roles.extend(held.map(|(_, role)| role));
        }
        if runs_cluster && self.monitor_role.as_deref().is_some_and(has) {
            roles.push(Role::Monitor);
        }
        roles
    }

    fn opens_project(&self, name: &str) -> bool {
        let is = |other: &str| name.eq_ignore_ascii_case(other);
        let is_monitor = self.monitor_role.as_deref().is_some_and(is);
        !is_monitor && !NARROW_ROLES.iter().any(|(narrow, _)| is(narrow))
    }
}

#[cfg(test)]
mod tests {
    use Role::*;

    use super::*;

    fn roles(names: &str, admin_project: Option<&str>, is_admin_project: bool) -> Vec<Role> {
        let map = RoleMap {
            admin_role: "queue-admin".into(),
            monitor_role: Some("monitor".into()),
            admin_project: admin_project.map(String::from),
        };
        let names: Vec<_> = names.split_whitespace().map(String::from).collect();
        map.roles_for(&names, "ops", is_admin_project)
    }

    #[test]
    fn keystone_roles_map_onto_ours_and_add_up() {
        let roles = |names| roles(names, None, true);
        assert_eq!(roles("reader Queue-Admin"), [Admin]);
        assert_eq!(roles("admin reader"), [Full]);
        assert_eq!(roles("member reader"), [Full]);
        assert_eq!(roles("member monitor"), [Full, Monitor]);
        assert_eq!(roles("reader produce"), [Produce, Read]);
        assert_eq!(roles("produce consume"), [Consume, Produce]);
        assert_eq!(roles("reader"), [Read]);
        assert_eq!(roles("monitor"), [Monitor]);
        assert_eq!(roles(""), []);
    }

    #[test]
    fn only_the_admin_project_reaches_the_cluster() {
        assert_eq!(roles("queue-admin", None, false), [Full]);
        assert_eq!(roles("monitor", None, false), []);
        assert_eq!(roles("queue-admin monitor", Some("other"), true), [Full]);
        assert_eq!(roles("queue-admin", Some("ops"), false), [Admin]);
    }
}
