//! Where webhooks may go. Without this, any user could make the server call into its own network.

use std::net::IpAddr;
use std::sync::LazyLock;

use ipnet::IpNet;

/// What is not the public internet, and the IPv6 ranges that wrap an IPv4 address and so could
/// reach it.
static NOT_PUBLIC: LazyLock<Vec<IpNet>> = LazyLock::new(|| {
    let ranges = "0.0.0.0/8 10.0.0.0/8 100.64.0.0/10 127.0.0.0/8 169.254.0.0/16 172.16.0.0/12 \
        192.0.0.0/24 192.168.0.0/16 198.18.0.0/15 224.0.0.0/3 \
        ::/3 2001::/32 2002::/16 4000::/2 8000::/1";
    ranges
        .split_whitespace()
        .map(|range| range.parse().expect("a valid range"))
        .collect()
});

/// The operator's `--notify-allow` and `--notify-deny`.
pub(crate) struct Egress {
    pub allow: Vec<IpNet>,
    pub deny: Vec<IpNet>,
}

impl Egress {
    /// The narrowest of the operator's ranges decides, and denial wins a tie. If none matches,
    /// public addresses pass.
    pub fn allows(&self, address: IpAddr) -> bool {
        let address = address.to_canonical();
        let narrowest = |ranges: &[IpNet]| {
            ranges
                .iter()
                .filter(|range| range.contains(&address))
                .map(IpNet::prefix_len)
                .max()
        };

        match (narrowest(&self.allow), narrowest(&self.deny)) {
            (None, None) => narrowest(&NOT_PUBLIC).is_none(),
            (allowed, denied) => allowed > denied,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn allows(allow: &[&str], deny: &[&str], address: &str) -> bool {
        let parse = |ranges: &[&str]| ranges.iter().map(|range| range.parse().unwrap()).collect();
        Egress {
            allow: parse(allow),
            deny: parse(deny),
        }
        .allows(address.parse().unwrap())
    }

    #[test]
    fn by_default_only_public_addresses_pass() {
        let private = "127.0.0.1 127.9.9.9 0.0.0.0 10.1.2.3 172.31.0.1 192.168.1.1 \
            169.254.169.254 100.100.100.200 255.255.255.255 \
            ::1 :: fe80::1 fd00::1 ff02::1 ::ffff:127.0.0.1 ::127.0.0.1 \
            64:ff9b::a00:1 2002:a00:1::";
        for address in private.split_whitespace() {
            assert!(!allows(&[], &[], address), "{address}");
        }
        for address in [
            "203.0.113.7",
            "172.32.0.1",
            "2001:db8::1",
            "::ffff:203.0.113.7",
        ] {
            assert!(allows(&[], &[], address), "{address}");
        }
    }

    #[test]
    fn the_narrowest_range_decides() {
        assert!(allows(&["10.1.0.0/16"], &[], "10.1.2.3"));
        assert!(!allows(&["10.1.0.0/16"], &[], "10.2.0.1"));
        assert!(!allows(&["10.0.0.0/8"], &["10.1.0.0/16"], "10.1.2.3"));
        assert!(!allows(&["10.0.0.0/8"], &["10.0.0.0/8"], "10.1.2.3"));
        assert!(allows(&["127.0.0.0/8"], &["0.0.0.0/0"], "::ffff:127.0.0.1"));
        assert!(!allows(&["127.0.0.0/8"], &["0.0.0.0/0"], "203.0.113.7"));
    }
}
