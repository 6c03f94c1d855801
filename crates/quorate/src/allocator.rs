//! The memory allocator, and how soon it gives freed memory back to the system.

use libmimalloc_sys::{mi_option_set_default, mi_option_t};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// `mi_option_purge_delay`, for which the bindings have no name.
const PURGE_DELAY: mi_option_t = 15;
/// Large requests free memory so fast that the allocator's own second keeps 100 MB resident, which
/// no budget counts.
const PURGE_DELAY_MS: i64 = 100;

/// Call it before any thread starts. `MIMALLOC_PURGE_DELAY` in the environment still wins.
#[expect(unsafe_code, reason = "mimalloc has no safe way to set an option")]
pub fn configure() {
    // SAFETY: the call takes two integers, and no other thread is reading the option.
    unsafe { mi_option_set_default(PURGE_DELAY, PURGE_DELAY_MS) }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// No other option has this default, so an upgrade that renumbers them fails here.
    #[test]
    #[expect(unsafe_code)]
    fn the_option_is_the_purge_delay() {
        // SAFETY: no test writes an option.
        assert_eq!(unsafe { libmimalloc_sys::mi_option_get(PURGE_DELAY) }, 1000);
    }
}
