//! The modules that come with Redis. Its packages load them whether or not anything uses them, so
//! their lines are passed over. Any other module was somebody's choice, and is refused.

const BUNDLED: [&str; 4] = [
    "redisbloom.so",
    "redisearch.so",
    "redistimeseries.so",
    "rejson.so",
];
/// What the names of their directives begin with.
const PREFIXES: [&str; 4] = ["bf-", "cf-", "search-", "ts-"];

/// The bundled module that `loadmodule` names by this path.
pub fn bundled(path: &[u8]) -> Option<&'static str> {
    let file = path.rsplit(|&byte| byte == b'/').next()?;
    BUNDLED.into_iter().find(|name| name.as_bytes() == file)
}

pub fn is_their_directive(name: &[u8]) -> bool {
    let name = name.to_ascii_lowercase();
    PREFIXES.iter().any(|it| name.starts_with(it.as_bytes()))
}
