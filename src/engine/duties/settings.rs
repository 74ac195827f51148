//! Putting the config into effect, at the start and after `CONFIG SET`.

use crate::cluster::Settings;
use crate::config::memory::Order;
use crate::engine::context::Engine;
use crate::engine::reactions::derived;
use crate::engine::state::eviction::Eviction;
use crate::store::Counting;
use crate::store::Limits;
use crate::text;
use crate::types::stream::Window;

/// Passes settings on to the subsystems that keep their own copy.
pub fn apply_config(engine: &mut Engine) {
    engine.store.limits = Limits {
        max_string_len: engine.config.proto_max_bulk_len,
        writes_for_valkey: engine.config.writes_for_valkey,
        idempotence_window: Window {
            seconds: engine.config.stream_idmp_duration,
            max_size: engine.config.stream_idmp_maxsize,
        },
    };
    text::hide_user_data(engine.config.log.hides_user_data);
    engine.clients.output_limits = engine.config.client_output_buffer_limit;
    engine
        .locks
        .set_patterns(&engine.config.lock_keys, &mut engine.store);
    engine.monitoring.configure(&engine.config);
    if let Some(cluster) = &mut engine.cluster {
        cluster
            .membership
            .configure(Settings::new(&engine.config, cluster.bus_port));
    }
    configure_memory(engine);

    derived::refresh(engine);
}

fn configure_memory(engine: &mut Engine) {
    let config = &engine.config;
    let counts = config.maxmemory_policy.order() == Some(Order::LeastFrequent);
    engine.store.usage.counting = counts.then_some(Counting {
        log_factor: config.lfu_log_factor,
        decay_minutes: config.lfu_decay_time,
    });
    engine.store.usage.is_by_change =
        config.maxmemory_policy.order() == Some(Order::LeastRecentlyChanged);
    engine.eviction = Eviction::default();
    engine.clients.count_memory(true);
}
