//! Finding a leader for the clients that need one, and the links that carry their commands to it.

use std::sync::Arc;

use crate::engine::Engine;
use crate::engine::context::{Errand, Host, RelayRequest};
use crate::engine::dispatch::relay;
use crate::engine::reactions::closing;
use crate::engine::state::client::{Client, ClientId, Peer, Relay, Role, Route};
use crate::engine::state::clients::Clients;
use crate::engine::state::group::{Group, Seeker};
use crate::resp::write_command;
use crate::time::Instant;

const LOOK_MILLIS: i64 = 10;
const RETRY_MILLIS: i64 = 25;
/// After one command has waited in vain, the rest of its pipeline does not.
const REFUSAL_MILLIS: i64 = 100;
/// Past this much that a client has not read, its link is not read, and the leader's limits apply.
const MAX_UNREAD: usize = 1 << 20;

pub fn tick(engine: &mut Engine, host: &mut dyn Host) {
    let Engine {
        group: Some(group),
        clients,
        propagation,
        store,
        shutdown,
        ..
    } = engine
    else {
        return;
    };
    for link in group
        .stalled_links
        .extract_if(.., |link| has_room(clients, *link))
        .collect::<Vec<_>>()
    {
        clients[link].input.is_stalled = false;
        clients.touch(link);
    }
    let now = host.now().instant();
    let is_serving = group.is_serving(propagation.replicas.offset());
    if group.seekers.is_empty() || (now < group.next_look_at_seekers && !is_serving) {
        return;
    }
    group.next_look_at_seekers = now.plus_millis(LOOK_MILLIS);
    let (leader, is_leading) = (group.status.leader.as_ref(), group.is_leading());
    group.seekers.retain(|&id, seeker| {
        if shutdown.is_some() {
            return true;
        } else if !is_leading && now >= seeker.give_up_at {
            let cause = seeker.failure.as_deref().filter(|_| leader.is_some());
            let cause = cause
                .or(group.status.trouble.as_deref())
                .unwrap_or("no majority of the group answers");
            let what = leader.map_or(
                "No leader can be reached",
                |_| "This node cannot pass the command to the leader",
            );
            let error = format!("MASTERDOWN {what}: {cause}");
            clients[id].route = Route::Refused(now.plus_millis(REFUSAL_MILLIS), error.into());
        } else if !is_serving {
            if let Some(leader) =
                leader.filter(|_| seeker.attempt.is_none() && now >= seeker.retry_at)
            {
                host.run_errand(Errand::Relay(RelayRequest {
                    client: id,
                    leader: leader.clone(),
                    greeting: greeting(&clients[id]),
                    attempt: Arc::downgrade(seeker.attempt.insert(Arc::default())),
                }));
            }
            return true;
        }
        clients[id].resume(store.now.instant());
        clients.touch(id);
        false
    });
}

/// All that a client can have set without the leader.
fn greeting(client: &Client) -> Vec<u8> {
    let (identity, mut request) = (&client.identity, Vec::new());
    let numbers = [client.output.protocol as u32, client.db.number()].map(|it| it.to_string());
    let words = [
        b"CONSENSUS.RELAY",
        client.user_name(),
        client.peer.address.as_bytes(),
        numbers[0].as_bytes(),
        numbers[1].as_bytes(),
        &identity.name,
        &identity.library_name,
        &identity.library_version,
    ];
    write_command(&mut request, words.into_iter());
    request
}

fn seeker<'a>(engine: &'a mut Engine, request: &RelayRequest) -> Option<&'a mut Seeker> {
    let seeker = engine.group().seekers.get_mut(&request.client);
    seeker.filter(|_| request.attempt.strong_count() > 0)
}

/// Returns the client that the link belongs to, unless it is not wanted.
pub fn opened(engine: &mut Engine, request: &RelayRequest, peer: Peer) -> Option<ClientId> {
    seeker(engine, request)?;
    let (id, now) = (request.client, engine.store.now.instant());
    engine.group().seekers.remove(&id);
    let link = engine.clients.add(peer, true, now);
    engine.clients[link].role = Role::Relay(id);
    engine.clients[id].route = Route::Leader(Relay {
        link,
        is_in_transaction: false,
        may_block: false,
    });
    engine.clients[id].resume(now);
    engine.clients.touch(id);
    Some(link)
}

pub fn failed(engine: &mut Engine, host: &mut dyn Host, request: &RelayRequest, cause: &str) {
    if let Some(seeker) = seeker(engine, request) {
        seeker.failure = Some(format!("{}: {cause}", request.leader));
        (seeker.attempt, seeker.retry_at) = (None, host.now().instant().plus_millis(RETRY_MILLIS));
    }
}

/// The leader has changed.
pub fn close_all(engine: &mut Engine) {
    engine
        .clients
        .relays()
        .into_iter()
        .for_each(|link| closing::kill(engine, link));
    let group = engine.group();
    group.next_look_at_seekers = Instant::default();
    for seeker in group.seekers.values_mut() {
        (seeker.attempt, seeker.retry_at) = (None, Instant::default());
    }
}

/// Takes what the leader has sent for a client.
pub fn pass_back(engine: &mut Engine, link: ClientId, client: ClientId, bytes: &[u8]) {
    if engine.clients.get(client).is_none() || engine.clients[link].input.has_ended {
        return closing::kill(engine, link);
    }
    engine.clients.output(client).raw(bytes);
    // The host looks again at those that are touched, and there may be more to read.
    engine.clients.touch(link);
    if !has_room(&engine.clients, link)
        && !std::mem::replace(&mut engine.clients[link].input.is_stalled, true)
    {
        engine.group().stalled_links.push(link);
    }
}

fn has_room(clients: &Clients, link: ClientId) -> bool {
    let Role::Relay(client) = clients[link].role else {
        return true;
    };
    clients
        .get(client)
        .is_none_or(|it| it.output.len() < MAX_UNREAD)
}

pub fn can_read_on(clients: &Clients, group: &Group) -> bool {
    group
        .stalled_links
        .iter()
        .any(|&link| has_room(clients, link))
}

/// A client has sent its last request. If it is relayed, it stays for the answers, and the leader
/// closes the link after them. But a client that may be waiting must be seen to be gone at once.
pub fn end_input(engine: &mut Engine, id: ClientId) {
    match engine.clients[id].route {
        Route::Leader(Relay {
            link,
            may_block: false,
            ..
        }) if !engine.clients[id].is_closing => {
            relay::send(&mut engine.clients, link, [relay::PASS].into_iter())
        }
        _ => closing::close(engine, id),
    }
}
