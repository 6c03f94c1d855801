//! Reads a JSON number that has to be whole.

/// Exact, unlike a float, and saturating. `None` unless `text` is a JSON number without a fraction.
pub(super) fn whole_number(text: &str) -> Option<i64> {
    if let Ok(number) = text.parse() {
        return Some(number);
    }

    let (sign, unsigned) = text.strip_prefix('-').map_or((1, text), |rest| (-1, rest));
    if !unsigned.starts_with(|first: char| first.is_ascii_digit()) {
        return None;
    }

    let (mantissa, exponent) = unsigned.split_once(['e', 'E']).unwrap_or((unsigned, "0"));
    let extreme = if exponent.starts_with('-') {
        i32::MIN
    } else {
        i32::MAX
    };
    let exponent = exponent.parse().unwrap_or(extreme);
    let (integer, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let digits = [integer, fraction].concat();
    let significant = digits.trim_end_matches('0');
    if significant.is_empty() {
        return Some(0);
    }

    // The number is its significant digits and then this many zeros. Fewer than none is a fraction.
    let zeros = i64::from(exponent) + integer.len() as i64 - significant.len() as i64;
    let scale = 10_i64.saturating_pow(u32::try_from(zeros).ok()?);
    Some(
        sign * significant
            .parse()
            .unwrap_or(i64::MAX)
            .saturating_mul(scale),
    )
}

#[cfg(test)]
mod tests {
    use super::whole_number;

    #[test]
    fn a_whole_number_is_read_exactly_however_it_is_spelled() {
        for text in [
            "60",
            "60.0",
            "6e1",
            "6E+1",
            "0.6e2",
            "6000e-2",
            "60.000000000000000000000",
        ] {
            assert_eq!(whole_number(text), Some(60), "{text}");
        }
        for text in [
            "60.5",
            "60.00000000000000000001",
            "6e-1",
            "1e-99999999999",
            "\"60\"",
            "true",
            "[60]",
        ] {
            assert_eq!(whole_number(text), None, "{text}");
        }
        assert_eq!(whole_number("-0.0"), Some(0));
        assert_eq!(whole_number("1e400"), Some(i64::MAX));
        assert_eq!(whole_number("-99999999999999999999"), Some(-i64::MAX));
    }
}
