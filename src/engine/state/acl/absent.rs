//! What Redis or Valkey has, and keylatch may lack. A rule or a `rename-command` line may name any
//! of it, so that their files load. A name is looked for here only if the command table lacks it.

use super::rules::is_one_word;

/// A command stands for its subcommands too.
const NAMES: &str = "debug pfdebug pfselftest sflush \
    vadd vcard vdim vemb vgetattr vinfo vismember vlinks vrandmember vrange vrem vsetattr vsim \
    @bloom @cms @cuckoo @json @search @tdigest @timeseries @topk";

/// What the commands of the modules that come with Redis begin with.
const MODULE_PREFIXES: &str = "bf. cf. cms. ft. json. tdigest. topk. ts.";

/// `name` is in lower case.
pub fn is_absent(name: &[u8]) -> bool {
    let command = name.split(|&byte| byte == b'|').next().unwrap_or_default();
    let is_listed = |known: &str| [name, command].contains(&known.as_bytes());
    let is_a_modules = |prefix: &str| name.starts_with(prefix.as_bytes());
    is_one_word(name)
        && (NAMES.split(' ').any(is_listed) || MODULE_PREFIXES.split(' ').any(is_a_modules))
}
