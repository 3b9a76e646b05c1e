//! Who reaches whom, and what a failed dial says.

use crate::pair::{Site, exchange, soon};

#[tokio::test]
async fn either_end_asks_over_one_connection_whatever_the_dialler_is_bound_to() {
    for (listen, host) in [
        ("127.0.0.1:0", "127.0.0.1"),
        ("127.0.0.1:0", "localhost"),
        ("[::1]:0", "[::1]"),
        ("[::]:0", "127.0.0.1"),
        ("[::]:0", "[::1]"),
    ] {
        for bound in ["127.0.0.1:0", "0.0.0.0:0", "[::1]:0", "[::]:0"] {
            let (hq, branch) = (Site::at(listen), Site::at(bound));
            let address = format!("{host}:{}", hq.address().port()).parse().unwrap();
            let dialled = soon(branch.endpoint.connect(&[address], hq.id)).await.unwrap();
            let accepted = hq.accept().await;
            assert_eq!((dialled.peer(), accepted.peer()), (hq.id, branch.id));
            assert!(dialled.remote().ip().is_loopback() && accepted.remote().ip().is_loopback());
            exchange(&dialled, &accepted).await;
            exchange(&accepted, &dialled).await;
        }
    }
}

#[tokio::test]
async fn a_wrong_key_is_named_beside_the_expected_one() {
    let (hq, branch) = (Site::new(), Site::new());
    let expected = longhaul_transport::Identity::generate().id();
    let message = branch.dial(hq.address(), expected).await.unwrap_err().to_string();
    assert!(message.contains(&expected.to_string()) && message.contains(&hq.id.to_string()), "{message}");
}
