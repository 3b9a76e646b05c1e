//! `token`: who may use the console and its API.

use serde_json::json;

use crate::cli::TokenCommand;
use crate::control;
use crate::exit::Done;
use crate::fleet::{Request, TokenInfo};
use crate::home::Home;
use crate::report::{self, units};

pub(crate) async fn run(home: &Home, command: TokenCommand) -> anyhow::Result<Done> {
    match command {
        TokenCommand::Add { name, role } => {
            report::print(control::fleet::<String>(home, Request::AddToken { name, role }).await?)?;
            if control::status(home).await?.admin.is_none() {
                report::warn("it is of no use until the configuration has an [admin] table");
            }
        }
        TokenCommand::Remove { name } => {
            control::fleet::<()>(home, Request::RemoveToken { name: name.clone() }).await?;
            report::print(format_args!("removed the token {name}"))?;
        }
        TokenCommand::List(format) => {
            let tokens: Vec<TokenInfo> = control::fleet(home, Request::Tokens).await?;
            let row = |it: &TokenInfo| {
                [it.name.clone(), it.role.word().into(), units::moment(it.created, &control::zone(None))]
            };
            match Vec::from_iter(tokens.iter().map(row)) {
                _ if format.json => report::print_json(&json!({ "tokens": tokens }))?,
                rows if rows.is_empty() => report::print("no tokens")?,
                rows => report::print(report::columns(&rows).join("\n"))?,
            }
        }
    }
    Ok(Done::Fully)
}
