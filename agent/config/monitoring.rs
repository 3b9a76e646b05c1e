//! The `[log]` and `[[hook]]` tables.

use std::time::Duration;

use super::table::{Field, Keys, Problem, Table};
use super::{paths, values};
use crate::home::Home;
use crate::hooks::{Event, Hook, Program};
use crate::logging::LogSettings;

const DEFAULT_HOOK_TIMEOUT: Duration = Duration::from_secs(300);

const LOG_KEYS: Keys = Keys {
    known: &["format", "access"],
    reserved: &[],
    mistaken: &[("json", "format"), ("access_log", "access"), ("file", "access")],
};

const HOOK_KEYS: Keys = Keys {
    known: &["command", "on", "shares", "timeout"],
    reserved: &[],
    mistaken: &[
        ("run", "command"),
        ("exec", "command"),
        ("script", "command"),
        ("event", "on"),
        ("events", "on"),
        ("when", "on"),
    ],
};

pub(super) fn log(top: &Table<'_>, home: &Home) -> Result<LogSettings, Problem> {
    let Some(table) = top.table("log", &LOG_KEYS)? else { return Ok(LogSettings::default()) };
    let is_json = |text: &str| match text.to_ascii_lowercase().as_str() {
        "text" => Ok(false),
        "json" => Ok(true),
        _ => Err(format!("{text:?} is not \"text\" or \"json\"")),
    };
    Ok(LogSettings {
        is_json: table.parse("format", is_json)?.unwrap_or(false),
        access: table.optional("access", |field| paths::path(field, home))?,
    })
}

pub(super) fn hooks(top: &Table<'_>) -> Result<Vec<Hook>, Problem> {
    top.tables("hook", &HOOK_KEYS)?.iter().map(hook).collect()
}

fn hook(table: &Table<'_>) -> Result<Hook, Problem> {
    let event = |text: &str| {
        let found = Event::ALL.into_iter().find(|event| event.word().eq_ignore_ascii_case(text));
        found.ok_or_else(|| format!("{text:?} is not \"complete\" or \"fail\""))
    };
    let timeout = table.parse("timeout", values::duration)?;
    Ok(Hook {
        program: program(
            &table.require("command", "a line for the shell, or a list of a program and its arguments")?,
        )?,
        events: table.optional("on", |field| some(field, event))?.unwrap_or(Event::ALL.into()),
        shares: table.optional("shares", |field| some(field, values::name))?,
        timeout: timeout.unwrap_or(DEFAULT_HOOK_TIMEOUT),
    })
}

fn some<T>(field: &Field<'_>, parse: impl Fn(&str) -> Result<T, String>) -> Result<Vec<T>, Problem> {
    match &field.items()[..] {
        [] => Err(field.problem("the list is empty; for all, leave the key out")),
        items => items.iter().map(|item| item.parse(&parse)).collect(),
    }
}

fn program(field: &Field<'_>) -> Result<Program, Problem> {
    let words =
        field.items().iter().map(|item| item.text().map(String::from)).collect::<Result<Vec<_>, _>>()?;
    if words.first().is_none_or(|word| word.trim().is_empty()) {
        return Err(field.problem("it names no program"));
    }
    Ok(field.text().map_or(Program::Words(words), |line| Program::Shell(line.into())))
}
