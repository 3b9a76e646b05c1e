//! Notices panics on the threads of the code under test, which a runtime would swallow.

use std::sync::{Once, OnceLock};

static FIRST: OnceLock<String> = OnceLock::new();

pub(crate) fn watch() {
    static HOOKED: Once = Once::new();
    HOOKED.call_once(|| {
        let usual = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            // A test's own thread is named by its path, and fails that test by itself.
            if std::thread::current().name().is_none_or(|name| name != "main" && !name.contains("::")) {
                FIRST.get_or_init(|| panic.to_string());
            }
            usual(panic);
        }));
    });
}

/// It covers the whole process, from the first call or the first [`Fuzzer`](crate::Fuzzer) on.
#[track_caller]
pub fn assert_no_background_panic() {
    watch();
    assert_eq!(FIRST.get(), None, "a background thread has panicked");
}
