//! The tokens of the console and its API. Only their hashes are kept.

use data_encoding::BASE32_NOPAD;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Fleet, Missing};
use crate::config::values;
use crate::exit::usage;

/// Each may do all that those before it may.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Role {
    /// May look at everything
    Viewer,
    /// May also change the policy
    Editor,
    /// May also invite and revoke sites, steer jobs and resolve conflicts
    Admin,
}

impl Role {
    pub(crate) fn word(self) -> &'static str {
        match self {
            Self::Viewer => "viewer",
            Self::Editor => "editor",
            Self::Admin => "admin",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct TokenInfo {
    pub(crate) name: String,
    pub(crate) role: Role,
    pub(crate) created: Timestamp,
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Token {
    #[serde(flatten)]
    info: TokenInfo,
    blake3: String,
}

impl Fleet {
    /// Gives the secret, which cannot be had again.
    pub(super) async fn add_token(&self, name: &str, role: Role) -> anyhow::Result<String> {
        let name = values::name(name).map_err(usage)?;
        let mut register = self.register.lock().await;
        if register.tokens.iter().any(|token| token.info.name == name) {
            return Err(usage(format_args!("there is a token called {name} already; remove it first")));
        }
        let secret = format!("lht-{}", BASE32_NOPAD.encode(&rand::random::<[u8; 20]>()).to_ascii_lowercase());
        let (mut new, blake3) = (register.clone(), blake3::hash(secret.as_bytes()).to_string());
        new.tokens.push(Token { info: TokenInfo { name, role, created: Timestamp::now() }, blake3 });
        self.decide(&mut register, new).await.map(|()| secret)
    }

    pub(super) async fn remove_token(&self, name: &str) -> anyhow::Result<()> {
        let mut register = self.register.lock().await;
        let mut new = register.clone();
        new.tokens.retain(|token| token.info.name != name);
        if new == *register {
            return Err(Missing(format!("there is no token called {name:.100?}")).into());
        }
        self.decide(&mut register, new).await
    }

    pub(super) fn list_tokens(&self) -> Vec<TokenInfo> {
        self.tokens.read().iter().map(|token| token.info.clone()).collect()
    }

    /// Hashes compare in constant time.
    pub(crate) fn find_token(&self, secret: &str) -> Option<TokenInfo> {
        let hash = blake3::hash(secret.as_bytes());
        let tokens = self.tokens.read();
        tokens
            .iter()
            .find(|token| token.blake3.parse().is_ok_and(|it: blake3::Hash| it == hash))
            .map(|it| it.info.clone())
    }
}
