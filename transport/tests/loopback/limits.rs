//! Budgets on real connections. A slow machine only makes them slower, which these tests allow.

use std::time::Instant;

use longhaul_transport::{Connection, Limiter, Priority, Rate};

use crate::pair::{Kind, Pair, pattern, send, soon};

over_both! {
    real: a_budget_holds_two_connections_together_and_lifting_it_frees_them;
    paused: ;
    always_paused: ;
}

async fn transfer(from: &Connection, to: &Connection, bytes: usize) {
    let (mut stream, _) = from.open(Priority(3)).await.unwrap();
    send(&mut stream, &pattern(bytes)).await;
    assert!(soon(soon(to.accept()).await.unwrap().1.read_to_end(bytes)).await.unwrap() == pattern(bytes));
}

async fn a_budget_holds_two_connections_together_and_lifting_it_frees_them(kind: Kind) {
    let (a, b, limiter) = (Pair::new(kind).await, Pair::new(kind).await, Limiter::start());
    let budget = limiter.budget();
    budget.set_rate(Some(Rate::from_bits_per_second(8_000_000)));
    [&a, &b].iter().for_each(|pair| limiter.bind(&pair.dialled, &[&budget]));
    let sent = || a.dialled.stats().sent_link_bytes + b.dialled.stats().sent_link_bytes;
    let (start, before) = (Instant::now(), sent());
    tokio::join!(transfer(&a.dialled, &a.accepted, 300_000), transfer(&b.dialled, &b.accepted, 300_000));
    let (bytes, seconds) = ((sent() - before) as f64, start.elapsed().as_secs_f64());
    assert!(bytes > 615_000.0 && bytes < 1e6 * seconds + 60_000.0, "{bytes} bytes in {seconds} s");

    // At this rate it would take a quarter of an hour.
    budget.set_rate(Some(Rate::MIN));
    let lift = async {
        while !a.dialled.stats().held {
            tokio::task::yield_now().await;
        }
        budget.set_rate(None);
    };
    tokio::join!(transfer(&a.dialled, &a.accepted, 2_000_000), soon(lift));
}
