//! A peer that asks for what is not for it.

use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn knowing_a_hash_gets_nothing_out_of_a_share_that_one_may_not_read() {
    let (stage, caller) = (Stage::new().await, site_key().id());
    std::fs::create_dir(stage.scratch.path().join("open")).unwrap();
    let publish = |folder: &str, to| publishing(stage.scratch.path().join(folder), to, Default::default());
    let with_readers = |readers| {
        settings(
            &[("site", caller, None)],
            vec![
                ("secret", publish("source", Readers::Only(readers))),
                ("open", publish("open", Readers::AnyPeer)),
            ],
        )
    };
    stage.hq.reconfigure(with_readers(vec![])).await;
    stage.hq.sync("secret", false).await.unwrap();
    let link = stage.connect().await;
    let ask = async |share: &str, offset: u64, length: u32| {
        let ranges = vec![range(Hash::of(b"a small file"), offset, length)];
        wire::call(&link, share, block(ranges, Class::Interactive)).await.map(|(_, body)| body)
    };

    let (secret, unknown) =
        (ask("secret", 0, 12).await.unwrap_err(), ask("nonesuch", 0, 12).await.unwrap_err());
    assert_eq!(secret.to_string().replace("secret", "nonesuch"), unknown.to_string());
    assert_eq!(ask("open", 0, 12).await.unwrap(), "");

    stage.hq.reconfigure(with_readers(vec![caller])).await;
    assert_eq!(ask("secret", 2, 5).await.unwrap(), "small");
    assert_eq!(ask("secret", u64::MAX, 5).await.unwrap(), "");
    assert!(ask("secret", 0, u32::MAX).await.unwrap_err().to_string().contains("too large"));
    stage.hq.shutdown().await;
}
