//! The filters of `CLIENT LIST` and `CLIENT KILL`.

use crate::commands::{Error, Keyword, Outcome, Parse, ReplyError, Stop, integer};
use crate::engine::context::{Call, Engine};
use crate::engine::dispatch::describe;
use crate::engine::state::client::{Client, Role};
use crate::resp::Args;

pub const SYNTAX: &str = "[ID client-id ...] [TYPE (NORMAL|MASTER|REPLICA|PUBSUB)] [USER username] [ADDR ip:port] [LADDR ip:port] [IP ip] [NAME name] [LIB-NAME name] [LIB-VER version] [DB index] [FLAGS flags] [CAPA capa] [MAXAGE seconds] [IDLE seconds] [SKIPME (YES|NO)]";
/// Those of Redis and Valkey, though no client here has some of them.
const KNOWN_FLAGS: &[u8] = b"SOMPxbtRBdcuAUreTIiEN";

#[derive(Debug, thiserror::Error)]
enum FilterError {
    #[error("ERR client-id should be greater than 0")]
    Id,
    #[error("ERR {0} is not an integer or out of range")]
    NotInteger(&'static str),
    #[error("ERR DB number should be between 0 and {0}")]
    NoSuchDb(usize),
}

impl ReplyError for FilterError {}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Normal,
    Master,
    Replica,
    PubSub,
}

impl Kind {
    fn of(client: &Client) -> Self {
        match client.role {
            Role::Primary => Self::Master,
            Role::Replica => Self::Replica,
            _ if client.modes.is_subscriber => Self::PubSub,
            _ => Self::Normal,
        }
    }

    fn parse(name: &[u8]) -> Outcome<Self> {
        match &*Keyword::new(name) {
            b"NORMAL" => Ok(Self::Normal),
            b"MASTER" | b"PRIMARY" => Ok(Self::Master),
            b"REPLICA" | b"SLAVE" => Ok(Self::Replica),
            b"PUBSUB" => Ok(Self::PubSub),
            _ => Err(Stop::quoting("ERR Unknown client type '{}'", &[name])),
        }
    }
}

type Test<'a> = Box<dyn Fn(&Client) -> bool + 'a>;

/// The clients that pass every filter, oldest first. `NOT-` before a filter turns it round.
pub fn choose<'a>(
    call: &'a Call,
    mut args: Args<'a>,
    mut spares_caller: bool,
) -> Outcome<Vec<&'a Client>> {
    let mut clients: Vec<&Client> = call.engine.clients.connected().collect();
    while let Some(filter) = args.keyword() {
        if *filter == *b"SKIPME" {
            spares_caller = match args.keyword().as_deref() {
                Some(b"YES") => true,
                Some(b"NO") => false,
                _ => return Err(Error::Syntax.into()),
            };
            continue;
        }
        let negated = filter.strip_prefix(b"NOT-");
        let test = parse(call.engine, negated.unwrap_or(&filter), &mut args)?;
        clients.retain(|client| test(client) == negated.is_none());
    }
    clients.retain(|client| client.id != call.id || !spares_caller);
    clients.sort_by_key(|client| client.id);
    Ok(clients)
}

fn parse<'a>(engine: &'a Engine, filter: &[u8], args: &mut Args<'a>) -> Outcome<Test<'a>> {
    let (now, value) = (engine.store.now.instant(), args.bytes()?);
    let millis = |name| -> Outcome<i64> {
        match integer(value).map_err(|_| FilterError::NotInteger(name))? {
            ..=0 => Err(Error::NotPositive(name).into()),
            seconds => Ok(seconds.saturating_mul(1000)),
        }
    };
    let equals =
        |field: fn(&Client) -> &[u8]| -> Test { Box::new(move |client| field(client) == value) };
    Ok(match filter {
        b"ID" => {
            let mut serials = vec![integer(value).unwrap_or(0)];
            while let Some(Ok(serial)) = args.get(0).map(integer) {
                serials.push(serial);
                args.next();
            }
            serials.sort_unstable();
            if serials[0] <= 0 {
                return Err(FilterError::Id.into());
            }
            Box::new(move |client| serials.binary_search(&(client.id.serial() as i64)).is_ok())
        }
        b"TYPE" => {
            let kind = Kind::parse(value)?;
            Box::new(move |client| Kind::of(client) == kind)
        }
        b"USER" if !engine.acl.has_user(value) => {
            return Err(Stop::quoting("ERR No such user '{}'", &[value]));
        }
        b"USER" => Box::new(move |client| {
            (client.identity.user.as_ref()).is_some_and(|user| user.name == value)
        }),
        b"ADDR" => equals(|client| client.peer.address.as_bytes()),
        b"LADDR" => equals(|client| client.peer.local_address.as_bytes()),
        b"IP" => equals(|client| client.peer.host().as_bytes()),
        b"NAME" => equals(|client| &client.identity.name),
        b"LIB-NAME" => equals(|client| &client.identity.library_name),
        b"LIB-VER" => equals(|client| &client.identity.library_version),
        b"DB" => {
            let db = engine
                .store
                .index(integer(value).map_err(|_| FilterError::NotInteger("DB"))?)
                .ok_or(FilterError::NoSuchDb(engine.config.databases - 1))?;
            Box::new(move |client| client.db == db)
        }
        b"MAXAGE" => {
            let age = millis("maxage")?;
            Box::new(move |client| now.millis_since(client.connected_at) >= age)
        }
        b"IDLE" => {
            let idle = millis("idle")?;
            Box::new(move |client| now.millis_since(client.active_at) >= idle)
        }
        b"FLAGS" if value.iter().all(|flag| KNOWN_FLAGS.contains(flag)) => {
            let wanted: Vec<char> = KNOWN_FLAGS
                .iter()
                .filter(|flag| value.contains(flag))
                .map(|&flag| flag.into())
                .collect();
            Box::new(move |client| {
                let flags = describe::flags(engine, client);
                wanted.iter().all(|&flag| flags.contains(flag))
            })
        }
        b"FLAGS" => {
            return Err(Stop::quoting(
                "ERR Unknown flags found in the provided filter: {}",
                &[value],
            ));
        }
        b"CAPA" if value == b"r" => Box::new(|client| client.identity.takes_redirects),
        b"CAPA" => {
            return Err(Stop::quoting(
                "ERR Unknown capa found in the provided filter: {}",
                &[value],
            ));
        }
        _ => return Err(Error::Syntax.into()),
    })
}
