//! Parsers for the kinds of value that several commands take.

use std::time::Duration;

use quorate_cluster::{NodeId, check_peer_address};
use serde_json::Value;

/// Seconds, or a number with `s`, `m`, `h` or `d`.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let units = [('s', 1.0), ('m', 60.0), ('h', 3600.0), ('d', 86_400.0)];
    let (number, unit_s) = units
        .iter()
        .find_map(|(unit, seconds)| Some((text.strip_suffix(*unit)?, *seconds)))
        .unwrap_or((text, 1.0));

    match number.parse::<f64>().map(|number| number * unit_s) {
        Ok(seconds) if (0.1..=4e9).contains(&seconds) => Ok(Duration::from_secs_f64(seconds)),
        _ => Err("give a time such as 30, 30s, 5m, 12h or 90d".into()),
    }
}

/// `ID=HOST:PORT`.
pub fn parse_peer(text: &str) -> Result<(NodeId, String), String> {
    let (id, address) = text
        .split_once('=')
        .ok_or("give ID=HOST:PORT, such as 2=node2:9888")?;
    let Ok(id @ 1..) = id.trim().parse::<NodeId>() else {
        return Err("a node's id is a whole number above 0".into());
    };

    let address = address.trim();
    check_peer_address(address)?;
    Ok((id, address.to_owned()))
}

/// `KEY=VALUE`, where a value that is not JSON is a string.
pub fn parse_entry(text: &str) -> Result<(String, Value), String> {
    let (key, value) = text.split_once('=').ok_or("give KEY=VALUE")?;
    let value = match serde_json::from_str(value) {
        // A queue's name may look like a number.
        Ok(json) if key != "_dead_letter_queue" => json,
        _ => value.into(),
    };
    Ok((key.to_owned(), value))
}
