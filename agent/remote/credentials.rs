//! A service's credentials. They come from a file or from the environment, and from nowhere else.

use std::path::Path;

use super::Protocol;
use crate::config::text;

/// With none, the service is used anonymously. It has no `Debug`, so that it cannot reach a log.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Credentials {
    /// Or an access key's id.
    pub(super) user: Option<String>,
    pub(super) secret: Option<String>,
    /// A session's for S3, and a bearer's for WebDAV.
    pub(super) token: Option<String>,
}

impl Credentials {
    pub(crate) fn find(share: &str, protocol: Protocol, file: Option<&Path>) -> Result<Self, String> {
        let Some(file) = file else { return Self::from_environment(share, protocol).checked(protocol) };
        let found = match text::read(file) {
            Ok(text) => Self::parse(&text).and_then(|found| found.checked(protocol)),

            Err(error) => Err(error.to_string()),
        };
        found.map_err(|why| format!("cannot use {}: {why}", file.display()))
    }

    pub(crate) fn is_anonymous(&self) -> bool {
        *self == Self::default()
    }

    fn from_environment(share: &str, protocol: Protocol) -> Self {
        let read = |names: [String; 3]| {
            let [user, secret, token] =
                names.map(|name| std::env::var(name).ok().filter(|it| !it.is_empty()));
            Self { user, secret, token }
        };
        let share = share.to_ascii_uppercase().replace(['-', '.'], "_");
        match read(["USER", "PASSWORD", "TOKEN"].map(|what| format!("LONGHAUL_{share}_{what}"))) {
            own if own.is_anonymous() && protocol == Protocol::S3 => {
                read(["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN"].map(String::from))
            }
            own => own,
        }
    }

    /// Lines of `KEY = VALUE`, so also one profile of AWS's own file. No error repeats a line.
    fn parse(text: &str) -> Result<Self, String> {
        let mut found = Self::default();
        let lines = (1..).zip(text.lines().map(str::trim));
        for (number, line) in lines.filter(|(_, line)| !line.is_empty() && !line.starts_with(['#', ';', '[']))
        {
            let (key, value) = line.split_once('=').unwrap_or_default();
            let key = key.trim().trim_start_matches("export ").to_ascii_lowercase();
            let slot = match key.trim_start_matches("aws_") {
                "user" | "username" | "access_key_id" => &mut found.user,
                "password" | "secret_access_key" => &mut found.secret,
                "token" | "session_token" => &mut found.token,
                _ => {
                    let keys = "user, password, token, access_key_id, secret_access_key or session_token";
                    return Err(format!("line {number} is not `KEY = VALUE` with {keys}"));
                }
            };
            let value = value.trim();
            let unquoted =
                ['"', '\''].iter().find_map(|&quote| value.strip_prefix(quote)?.strip_suffix(quote));
            if slot.replace(unquoted.unwrap_or(value).into()).is_some() {
                return Err(format!("line {number} repeats a key; the file may have only one profile"));
            }
        }
        if found.is_anonymous() { Err("it has no credentials".into()) } else { Ok(found) }
    }

    fn checked(self, protocol: Protocol) -> Result<Self, String> {
        match (&self.user, &self.secret, &self.token, protocol) {
            _ if [&self.user, &self.secret, &self.token]
                .into_iter()
                .flatten()
                .any(|it| it.contains(char::is_control)) =>
            {
                Err("the credentials have a control character".into())
            }
            (.., Some(_), Protocol::Ftp) => Err("FTP takes a user and a password, and no token".into()),
            (Some(_), Some(_), ..) | (None, None, None, _) | (None, None, _, Protocol::WebDav) => Ok(self),
            (.., Protocol::S3) => Err("the credentials need both an access key's id and its secret".into()),
            _ => Err("the credentials need both a user and a password".into()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn files_are_read_as_people_write_them_and_errors_give_nothing_away() {
        let clean = Credentials::parse("user=a\npassword=b=c #d").unwrap();
        assert_eq!(clean.secret.as_deref(), Some("b=c #d"));
        let aws = "[default]\r\naws_access_key_id = a\r\n; old\r\naws_secret_access_key = b=c #d \r\n";
        for text in [aws, "export AWS_ACCESS_KEY_ID='a'\nexport AWS_SECRET_ACCESS_KEY=\"b=c #d\""] {
            assert!(Credentials::parse(text).unwrap() == clean, "{text}");
        }
        for text in ["hunter2", "hunter2=x", "password=hunter2\npassword=hunter2", "# hunter2"] {
            assert!(!Credentials::parse(text).err().unwrap().contains("hunter2"));
        }
    }
}
