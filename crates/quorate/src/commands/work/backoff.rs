//! How long a failed message is held back.

use std::ops::RangeInclusive;

/// The default of the server's `--max-message-delay`.
const DEFAULT_MAX_S: u32 = 900;

/// The delay after the failure of try `attempt`, which counts from 1. It is random, so that jobs
/// that failed together do not all come back together.
pub fn delay_s(first_s: u32, max_s: Option<u32>, attempt: u32) -> u32 {
    rand::random_range(range_s(first_s, max_s, attempt))
}

fn range_s(first_s: u32, max_s: Option<u32>, attempt: u32) -> RangeInclusive<u32> {
    let max_s = max_s.unwrap_or(DEFAULT_MAX_S).max(first_s);
    let factor = 2u32.saturating_pow(attempt.saturating_sub(1));
    let longest_s = first_s.saturating_mul(factor).min(max_s);
    let shortest_s = longest_s.div_ceil(2).max(first_s);
    shortest_s..=longest_s
}

#[cfg(test)]
mod tests {
    use super::range_s;

    #[test]
    fn the_delay_doubles_between_the_first_and_the_maximum() {
        let ranges = [1, 2, 3, 4, u32::MAX].map(|attempt| range_s(10, Some(60), attempt));
        assert_eq!(ranges, [10..=10, 10..=20, 20..=40, 30..=60, 30..=60]);

        assert_eq!(range_s(0, None, 40), 0..=0);
        assert_eq!(range_s(1, None, 40), 450..=900);
        assert_eq!(range_s(3600, None, 5), 3600..=3600);
    }
}
