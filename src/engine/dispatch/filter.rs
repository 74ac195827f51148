//! Showing a request to the extensions' filters, before anything else is decided about it.
//!
//! Each request is shown once. In a group that is on the node that its client is connected to, so
//! that the node and the leader act on the same request.

use super::execute::reject;
use super::extension::{Panic, collect};
use super::relay;
use super::run::run;
use crate::commands::Stop;
use crate::engine::context::{Call, Engine};
use crate::engine::reactions::closing;
use crate::engine::registry::{Command, Flags};
use crate::engine::state::client::{Role, Route};
use crate::extension::{Error, Request, Verdict};
use crate::resp::{Args, OwnedArgs, Reply};

/// What a request has been rewritten to, if it has; or why it is refused.
pub type Screened = Result<Option<OwnedArgs>, Error>;

/// For a client's request. If it then has to wait, the result belongs in `Extensions::screened`.
pub fn screen_once(call: &mut Call, command: Option<&'static Command>, request: &Args) -> Screened {
    if !call.engine.extensions.has_filters || call.client().identity.is_relayed {
        return Ok(None);
    }
    match call.engine.extensions.screened.remove(&call.id) {
        Some(rewritten) => Ok(rewritten),
        None => screen(call, command, request),
    }
}

/// `run`, for a script's request.
#[inline(never)]
pub fn screen_and_run(
    call: &mut Call,
    command: Option<&'static Command>,
    request: Args,
    reply: &mut Reply,
) {
    match screen(call, command, &request) {
        Ok(None) => run(call, command, request, reply),
        Ok(Some(words)) => run(call, call.resolve(&words.args()), words.args(), reply),
        Err(error) => reject(
            call,
            command,
            &request,
            Stop::Error(error.into_bytes()),
            reply,
        ),
    }
}

fn screen(call: &mut Call, mut command: Option<&'static Command>, request: &Args) -> Screened {
    if call.client().role != Role::Normal || request.is_empty() {
        return Ok(None);
    }
    let (is_logged_in, mut rewritten) = (!call.needs_auth(), None::<OwnedArgs>);
    let Engine {
        extensions,
        clients,
        acl,
        ..
    } = &mut *call.engine;
    let user = is_logged_in.then(|| clients[call.id].user_name());
    for parts in (extensions.loaded.iter_mut()).filter_map(|it| it.parts.as_deref_mut()) {
        for filter in &parts.filters {
            let shown = Request {
                words: rewritten.as_ref().map_or(request.clone(), OwnedArgs::args),
                command: command.map(|it| it.spec.name),
                client_id: call.id.serial(),
                user,
            };
            let verdict = Panic::catch(|| filter(&mut *parts.state, &shown));
            match verdict.map_err(|panic| panic.report(parts.name, "a filter"))? {
                Verdict::Pass => {}
                Verdict::Refuse(error) => return Err(error),
                // By the names that clients use, so that a command that has been hidden stays so.
                Verdict::Rewrite(words) => {
                    command = acl
                        .names
                        .resolve(&rewritten.insert(collect(&words)?).args())
                }
            }
        }
    }
    Ok(rewritten)
}

/// Answers a client whose request a filter has refused. If it is relayed, the leader does: the
/// error must keep its place among the replies, and any transaction is there.
pub fn refuse(
    call: &mut Call,
    command: Option<&'static Command>,
    request: &Args,
    error: Error,
    reply: &mut Reply,
) {
    let error = error.into_bytes();
    let Route::Leader(relay) = &mut call.client_mut().route else {
        return reject(call, command, request, Stop::Error(error), reply);
    };
    relay.is_in_transaction &= !command.is_some_and(|it| it.flags.contains(Flags::RUNS_QUEUE));
    let (link, name) = (relay.link, command.map_or("", |it| it.spec.name));
    let words = [relay::PASS, &error, name.as_bytes()];
    relay::send(&mut call.engine.clients, link, words.into_iter());
    if call.engine.clients[link].output.len() > call.engine.config.client_query_buffer_limit {
        call.engine.stats.input_limit_disconnections += 1;
        closing::kill(call.engine, link);
    }
}
