//! The console's files, built into the binary. They hold no data, so anybody who may connect may have them.

macro_rules! files {
    ($($name:literal),*) => { [$(($name, include_str!(concat!("console/", $name)))),*] };
}

const FILES: &[(&str, &str)] = &files![
    "index.html",
    "console.css",
    "icon.svg",
    "main.js",
    "api.js",
    "dom.js",
    "format.js",
    "overview.js",
    "map.js",
    "site.js",
    "chart.js",
    "schedule.js",
    "policy.js",
    "work.js",
    "sites.js"
];

/// The file's media type and its text.
pub(super) fn find(path: &str) -> Option<(&'static str, &'static str)> {
    let wanted = if path == "/" { "index.html" } else { path.strip_prefix('/')? };
    let (name, text) = FILES.iter().find(|(name, _)| *name == wanted)?;
    let kind = match name.rsplit_once('.')?.1 {
        "html" => "text/html; charset=utf-8",
        "css" => "text/css; charset=utf-8",
        "svg" => "image/svg+xml",
        _ => "text/javascript; charset=utf-8",
    };
    Some((kind, text))
}
