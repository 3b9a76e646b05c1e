//! `demo --stay`: the agents go on, so that their console can be tried.

use std::convert::Infallible;
use std::time::Duration;

use anyhow::Context;

use super::site::{Site, Stage};
use super::{off_thread, sample};
use crate::fleet::{Preview, Request, Role};
use crate::{control, report};

const RESHOOT_INTERVAL: Duration = Duration::from_secs(20);

const POLICY: &str = r#"[groups]
branches = ["haifa", "lisbon"]

# Leave the branches' links to people during working hours.
[group.branches.bandwidth]
rate = "20 Mbit/s"

[[group.branches.bandwidth.window]]
days = "Mon-Fri"
from = "08:00"
to = "18:00"
rate = "15 Mbit/s"

[site.lisbon.bandwidth]
rate = "12 Mbit/s"

[[all.job]]
name = "nightly-reports"
share = "demo"
path = "reports"
cron = "30 1 * * *"
"#;

/// Generated files keep changing, under a sample policy, so that there is something to watch.
pub(super) async fn stay(stage: Stage<'_>, manager: &Site) -> anyhow::Result<Infallible> {
    let home = manager.home();
    let token: String =
        control::fleet(home, Request::AddToken { name: "demo".into(), role: Role::Admin }).await?;
    let address = control::status(home).await?.admin.context("the console has not started")?;
    if stage.generated {
        let (text, author, comment) = (POLICY.into(), "demo".into(), "a sample".into());
        control::fleet::<Preview>(home, Request::Apply { text, base_version: None, author, comment }).await?;
    }
    report::print(format_args!(
        "\nConsole: http://{address}/#token={token}\nHomes: {}\nThe agents run until this is stopped. Try `{}`.",
        stage.scratch.display(),
        home.command("sites")
    ))?;
    if !stage.generated {
        return std::future::pending().await;
    }
    loop {
        let source = stage.source.to_owned();
        off_thread(move || sample::reshoot(&source).context("cannot change the sample files")).await?;
        tokio::time::sleep(RESHOOT_INTERVAL).await;
    }
}
