//! Key files, ids and signatures.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use longhaul_transport::{Identity, KeyError, ParsePeerIdError, PeerId};

#[test]
fn a_key_is_private_and_never_replaced() {
    let home = tempfile::tempdir().unwrap();
    let path = home.path().join("key");
    assert!(matches!(Identity::load(&path), Err(KeyError::Missing { .. })));
    let created = Identity::create(&path).unwrap();
    assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
    assert!(matches!(Identity::create(&path), Err(KeyError::Exists { .. })));
    assert_eq!(Identity::load(&path).unwrap().seed(), created.seed());
    assert_eq!(fs::read_dir(home.path()).unwrap().count(), 1);
    assert_eq!(format!("{created:?}"), format!("Identity({})", created.id()));

    for mode in [0o640, 0o604, 0o620] {
        fs::set_permissions(&path, Permissions::from_mode(mode)).unwrap();
        let message = Identity::load(&path).unwrap_err().to_string();
        assert!(message.contains(&format!("chmod 600 {}", path.display())), "{message}");
    }
}

#[test]
fn the_stored_format_is_stable_and_others_are_refused() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let load = |text: &str| {
        fs::write(file.path(), text).unwrap();
        Identity::load(file.path())
    };
    // The first test vector of RFC 8032.
    let seed = "9d61b19deffd5a60ba844af492ec2cc44449c5697b326919703bac031cae7f60";
    let id = load(&format!("longhaul-secret-key 1\n{seed}\n")).unwrap().id();
    assert_eq!(id.to_string(), "25njqamcweflpvkl73j4szahhihoc4xt3ktcgjnpaingr5yhkenki3jt");
    assert!(matches!(
        load("longhaul-secret-key 2\nnew things"),
        Err(KeyError::NewerFormat { format: 2, .. })
    ));
    for damaged in ["", "hello", "longhaul-secret-key 1", &format!("longhaul-secret-key 1\n{}", &seed[2..])] {
        assert!(matches!(load(damaged), Err(KeyError::Malformed { .. })), "{damaged}");
    }
}

#[test]
fn an_id_is_read_in_any_case_and_every_typing_mistake_is_caught() {
    let id = Identity::from_seed([7; 32]).id();
    let text = id.to_string();
    assert_eq!(text.parse(), Ok(id));
    assert_eq!(format!(" {}\n", text.to_uppercase()).parse(), Ok(id));
    for at in 0..text.len() {
        let mut typo = text.clone();
        typo.replace_range(at..=at, if text.as_bytes()[at] == b'a' { "b" } else { "a" });
        assert_eq!(typo.parse::<PeerId>(), Err(ParsePeerIdError::Checksum));
        assert_eq!(text[..at].parse::<PeerId>(), Err(ParsePeerIdError::Length(at)));
    }
    assert_eq!("…".parse::<PeerId>(), Err(ParsePeerIdError::Character('…')));
}

#[test]
fn a_signature_holds_for_one_key_context_and_message() {
    let identity = Identity::generate();
    let (id, signature) = (identity.id(), identity.sign("catalog", b"version 1"));
    assert!(id.verify("catalog", b"version 1", &signature));
    assert!(!id.verify("catalog", b"version 2", &signature));
    assert!(!id.verify("ticket", b"version 1", &signature));
    assert!(!id.verify("catalogv", b"ersion 1", &signature));
    assert!(!id.verify("catalog", b"version 1", &signature[..63]));
    assert!(!Identity::generate().id().verify("catalog", b"version 1", &signature));
}
