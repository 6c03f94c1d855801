//! Zaqar's retry policy: at once, then at the least delay, then at growing delays, then at the
//! greatest.

use serde_json::Value;

/// The key of a policy, in a queue's metadata and in a subscription's options.
pub const RETRY_POLICY: &str = "_retry_policy";

const RETRIES_MAX: u32 = 10_000;
const DELAY_MAX_S: u32 = 86_400;
/// The climb has one step for each this many seconds between the least delay and the greatest.
const STEP_S: u32 = 5;

/// How the delay climbs from the least to the greatest.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Curve {
    Linear,
    Arithmetic,
    Geometric,
    Exponential,
}

/// How often a failed notification is tried again, and after what delays.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct RetryPolicy {
    /// Retries with no delay. The next two are those at the least delay and at the greatest.
    at_once: u32,
    at_minimum: u32,
    at_maximum: u32,
    minimum_s: u32,
    maximum_s: u32,
    curve: Curve,
    /// Whether a queue's policy goes before a subscription's.
    queue_wins: bool,
}

impl Default for RetryPolicy {
    fn default() -> Self {
        Self {
            at_once: 3,
            at_minimum: 3,
            at_maximum: 3,
            minimum_s: 5,
            maximum_s: 30,
            curve: Curve::Linear,
            queue_wins: false,
        }
    }
}

impl RetryPolicy {
    /// A key that is missing or null has its default. An error is a sentence for the user.
    pub fn parse(value: &Value) -> Result<Self, String> {
        let fields = value
            .as_object()
            .ok_or_else(|| format!("{RETRY_POLICY} must be an object"))?;
        let mut policy = Self::default();
        for (key, value) in fields.iter().filter(|(_, value)| !value.is_null()) {
            policy.set(key, value)?;
        }

        if policy.maximum_s < policy.minimum_s + 2 * STEP_S {
            return Err(format!(
                "{RETRY_POLICY}.maximum_delay is {}, \
                 but must be at least 10 above minimum_delay, {}",
                policy.maximum_s, policy.minimum_s
            ));
        }
        Ok(policy)
    }

    fn set(&mut self, key: &str, value: &Value) -> Result<(), String> {
        let invalid = |wanted: &str| {
            let given = value.to_string();
            format!("{RETRY_POLICY}.{key:.40} is {given:.40}, but must be {wanted}")
        };
        let whole = |max: u32| match value.as_f64() {
            Some(number) if number.fract() == 0.0 && (0.0..=max.into()).contains(&number) => {
                Ok(number as u32)
            }
            _ => Err(invalid(&format!("a whole number from 0 to {max}"))),
        };

        match key {
            "retries_with_no_delay" => self.at_once = whole(RETRIES_MAX)?,
            "minimum_delay_retries" => self.at_minimum = whole(RETRIES_MAX)?,
            "maximum_delay_retries" => self.at_maximum = whole(RETRIES_MAX)?,
            "minimum_delay" => self.minimum_s = whole(DELAY_MAX_S)?,
            "maximum_delay" => self.maximum_s = whole(DELAY_MAX_S)?,
            "ignore_subscription_override" => {
                self.queue_wins = value.as_bool().ok_or_else(|| invalid("true or false"))?
            }
            "retry_backoff_function" => {
                self.curve = match value.as_str() {
                    Some("linear") => Curve::Linear,
                    Some("arithmetic") => Curve::Arithmetic,
                    Some("geometric") => Curve::Geometric,
                    Some("exponential") => Curve::Exponential,
                    _ => return Err(invalid("linear, arithmetic, geometric or exponential")),
                }
            }
            _ => {
                let excerpt = format!("{key:.40}");
                return Err(format!("{RETRY_POLICY} has the unknown key {excerpt:?}"));
            }
        }
        Ok(())
    }

    /// The subscription's policy, unless either says that the queue's wins.
    pub(crate) fn choose(of_queue: Option<Self>, of_subscription: Option<Self>) -> Self {
        let mut policies = of_queue.iter().chain(&of_subscription);
        let chosen = if policies.any(|policy| policy.queue_wins) {
            of_queue.or(of_subscription)
        } else {
            of_subscription.or(of_queue)
        };
        chosen.unwrap_or_default()
    }

    /// How long to wait after this many failures, or `None` to give up.
    pub(crate) fn delay_s(&self, failures: u32) -> Option<u32> {
        let steps = (self.maximum_s - self.minimum_s) / STEP_S;
        let at_once = (0..self.at_once).map(|_| 0);
        let at_minimum = (0..self.at_minimum).map(|_| self.minimum_s);
        let climbing = (0..steps).map(|step| self.climb(step, steps));
        let at_maximum = (0..self.at_maximum).map(|_| self.maximum_s);

        let mut delays_s = at_once.chain(at_minimum).chain(climbing).chain(at_maximum);
        delays_s.nth(failures.checked_sub(1)? as usize)
    }

    fn climb(&self, step: u32, steps: u32) -> u32 {
        let low = f64::from(self.minimum_s);
        let high = f64::from(self.maximum_s);
        let share = f64::from(step) / f64::from(steps);

        let delay_s = match self.curve {
            Curve::Linear => low + (high - low) * share,
            Curve::Arithmetic => low + (high - low) * share * share,
            Curve::Geometric => low.max(1.0) * (high / low.max(1.0)).powf(share),
            Curve::Exponential => (low.max(1.0) * f64::from(step).exp2()).min(high),
        };
        delay_s.round() as u32
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn delays(policy: Value) -> Vec<u32> {
        let policy = RetryPolicy::parse(&policy).unwrap();
        (1..)
            .map_while(|failures| policy.delay_s(failures))
            .collect()
    }

    #[test]
    fn the_phases_follow_each_other_and_end() {
        assert_eq!(
            delays(json!({})),
            [0, 0, 0, 5, 5, 5, 5, 10, 15, 20, 25, 30, 30, 30]
        );
        let climb = |curve| {
            delays(json!({
                "retries_with_no_delay": 0,
                "minimum_delay_retries": 0,
                "maximum_delay_retries": 0,
                "retry_backoff_function": curve,
            }))
        };
        assert_eq!(climb("arithmetic"), [5, 6, 9, 14, 21]);
        assert_eq!(climb("geometric"), [5, 7, 10, 15, 21]);
        assert_eq!(climb("exponential"), [5, 10, 20, 30, 30]);
    }

    #[test]
    fn the_subscription_wins_unless_either_says_otherwise() {
        let policy = |at_once, queue_wins| {
            Some(RetryPolicy {
                at_once,
                queue_wins,
                ..RetryPolicy::default()
            })
        };
        assert_eq!(
            RetryPolicy::choose(policy(1, false), policy(2, false)).at_once,
            2
        );
        assert_eq!(
            RetryPolicy::choose(policy(1, true), policy(2, false)).at_once,
            1
        );
        assert_eq!(
            RetryPolicy::choose(policy(1, false), policy(2, true)).at_once,
            1
        );
    }
}
