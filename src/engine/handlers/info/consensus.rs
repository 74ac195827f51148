//! `INFO consensus`.

use super::report::Report;
use crate::engine::Engine;

pub fn report(engine: &Engine, report: &mut Report) {
    report.field("consensus_enabled", u8::from(engine.group.is_some()));
    let Some(group) = &engine.group else { return };
    let status = &group.status;
    report.field("consensus_role", group.role());
    report.field("consensus_self", &status.own);
    report.field("consensus_id", format_args!("{:016x}", status.id));
    report.field("consensus_term", status.term);
    report.field(
        "consensus_leader",
        status
            .leading_node()
            .map(ToString::to_string)
            .unwrap_or_default(),
    );
    report.field(
        "consensus_last_index",
        status.last_index.max(group.applied.1),
    );
    report.field(
        "consensus_commit_index",
        status.committed_index.max(group.applied.1),
    );
    report.field("consensus_applied_index", group.applied.1);
    report.field("consensus_snapshot_index", status.snapshot_index);
    report.field("consensus_log_bytes", status.log_size);
    report.field("consensus_relayed_clients", engine.clients.relays().len());
    if let Some(trouble) = &status.trouble {
        report.field("consensus_error", trouble);
    }
    report.field("consensus_members", status.members.len());
    for (index, seat) in status.members.iter().enumerate() {
        let (votes, is_reachable) = (u8::from(seat.votes), u8::from(seat.is_reachable));
        let lag = seat
            .lag
            .map(|lag| format!(",lag={lag}"))
            .unwrap_or_default();
        report.field(
            format_args!("member{index}"),
            format_args!(
                "address={},id={:016x},votes={votes},reachable={is_reachable}{lag}",
                seat.address, seat.id
            ),
        );
    }
}
