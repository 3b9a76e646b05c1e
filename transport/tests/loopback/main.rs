//! Real endpoints on loopback, driven through the public interface.

#![allow(clippy::unwrap_used)]

/// Runs each `async fn(Kind)` over both protocols. Those after `paused` have a paused clock over
/// QUIC; the kernel's TCP timers would not keep up with one while much data flows.
macro_rules! over_both {
    (real: $($real:ident),*; paused: $($paused:ident),*; always_paused: $($always:ident),*;) => {
        $(over_both!($real, false, false);)*
        $(over_both!($paused, true, false);)*
        $(over_both!($always, true, true);)*
    };
    ($test:ident, $quic_paused:tt, $tcp_paused:tt) => {
        mod $test {
            #[tokio::test(start_paused = $quic_paused)]
            async fn quic() {
                super::$test(crate::pair::Kind::Quic).await;
            }

            #[tokio::test(start_paused = $tcp_paused)]
            async fn tcp() {
                super::$test(crate::pair::Kind::Tcp).await;
            }
        }
    };
}

mod dialling;
mod ending;
mod fallback;
mod keys;
mod limits;
mod link;
mod pair;
mod streams;
mod values;
