//! The access rules of an application credential, matched as keystonemiddleware matches them.
//!
//! A rule has a service, a method and a pattern for the whole path. In a pattern, `*` and `{name}`
//! stand for one or more characters other than `/`, and `**` for any text or none.

use super::wire::AccessRule;

/// The holder chooses both the rules and the path, so the work is bounded. A step is one piece of a
/// pattern at one place in the path. A request that needs more is refused.
const STEPS_MAX: usize = 200_000;

/// Those for this service. If there is none, nothing is allowed.
#[derive(Debug)]
pub(crate) struct AccessRules(Vec<Rule>);

#[derive(Debug)]
struct Rule {
    method: String,
    pattern: Vec<Piece>,
}

#[derive(Debug)]
enum Piece {
    Text(String),
    WithinSegment,
    Anything,
}

impl AccessRules {
    pub(super) fn new(rules: Vec<AccessRule>, service_type: &str) -> Self {
        let ours = rules.into_iter().filter(|it| it.service == service_type);
        let parsed = ours.map(|rule| Rule {
            pattern: parse_pattern(&rule.path),
            method: rule.method,
        });
        Self(parsed.collect())
    }

    pub fn allow(&self, method: &str, path: &str) -> bool {
        let mut steps_left = STEPS_MAX;
        for rule in self.0.iter().filter(|rule| rule.method == method) {
            let steps = (rule.pattern.len() + 1) * (path.len() + 1);
            if steps > steps_left {
                return false;
            }
            steps_left -= steps;

            if is_match(&rule.pattern, path.as_bytes()) {
                return true;
            }
        }
        false
    }
}

/// A brace that has no partner is ignored.
fn parse_pattern(mut rest: &str) -> Vec<Piece> {
    let mut pieces = Vec::new();
    while !rest.is_empty() {
        let text_end = rest.find(['*', '{', '}']).unwrap_or(rest.len());
        let name_end = rest.find('}').filter(|_| rest.starts_with('{'));
        let (piece, length) = if text_end > 0 {
            (Some(Piece::Text(rest[..text_end].into())), text_end)
        } else if rest.starts_with("**") {
            (Some(Piece::Anything), 2)
        } else if rest.starts_with('*') {
            (Some(Piece::WithinSegment), 1)
        } else if let Some(end) = name_end {
            (Some(Piece::WithinSegment), end + 1)
        } else {
            (None, 1)
        };
        pieces.extend(piece);
        rest = &rest[length..];
    }
    pieces
}

fn is_match(pattern: &[Piece], path: &[u8]) -> bool {
    // Whether the pieces so far can match the path's first so many bytes.
    let mut before = vec![false; path.len() + 1];
    before[0] = true;

    for piece in pattern {
        let mut after = Vec::with_capacity(before.len());
        for end in 0..=path.len() {
            let goes_on = after.last() == Some(&true);
            after.push(match piece {
                Piece::Text(text) => {
                    let start = end.checked_sub(text.len());
                    start.is_some_and(|start| before[start] && path[start..end] == *text.as_bytes())
                }
                Piece::WithinSegment => {
                    end > 0 && path[end - 1] != b'/' && (before[end - 1] || goes_on)
                }
                Piece::Anything => before[end] || goes_on,
            });
        }
        before = after;
    }
    before[path.len()]
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rules(patterns: &[&str]) -> AccessRules {
        let rule = |path: &&str| AccessRule {
            service: "messaging".into(),
            method: "GET".into(),
            path: path.to_string(),
        };
        AccessRules::new(patterns.iter().map(rule).collect(), "messaging")
    }

    /// The answers are those of keystonemiddleware 14.
    #[test]
    fn patterns_match_as_in_keystonemiddleware() {
        for (pattern, path, is_allowed) in [
            ("/v2/queues", "/v2/queues", true),
            ("/v2/queues", "/v2/queues/", false),
            ("/v2/queues", "/v2/queues/q", false),
            ("/queues", "/v2/queues", false),
            ("/v2/queues/*", "/v2/queues/q", true),
            ("/v2/queues/*", "/v2/queues/", false),
            ("/v2/queues/*", "/v2/queues/q/stats", false),
            ("/v2/queues/{name}/stats", "/v2/queues/q/stats", true),
            ("/v2/queues/{name}/stats", "/v2/queues/a/b/stats", false),
            ("/v2/queues/job*s/stats", "/v2/queues/job-ss/stats", true),
            ("/v2/queues/job*s/stats", "/v2/queues/jobs/stats", false),
            ("/v2/**", "/v2/queues/q/stats", true),
            ("/v2/queues**", "/v2/queues", true),
            ("/**/stats", "/v2/queues/q/stats", true),
            ("/**/stats", "/v2/queues/q/messages", false),
            ("/v2/***", "/v2/", false),
            ("/v1.1/queues", "/v1x1/queues", false),
            ("/v2/}que{ues", "/v2/queues", true),
        ] {
            let answer = rules(&[pattern]).allow("GET", path);
            assert_eq!(answer, is_allowed, "{pattern} and {path}");
        }
    }

    #[test]
    fn rules_that_take_too_long_allow_nothing() {
        let costly = "/*".repeat(100);
        let path = "/a".repeat(2000);
        assert!(rules(&["/**"]).allow("GET", &path));
        assert!(!rules(&[&costly, "/**"]).allow("GET", &path));
    }
}
