// Holds a keylatch lock while a function runs. Copy it; it needs only a client from node-redis.

import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";

/** Somebody else held the lock for all of the wait. */
export class NotAcquired extends Error {}

/** The lock was taken away, or could not be renewed in time. */
export class LockLost extends Error {}

/**
 * Waits in line for `waitMs`, then renews a lease of `ttlMs` while `work({ token, signal })` runs.
 * `signal` aborts if the lock is lost. Returns what `work` does, or throws NotAcquired or LockLost.
 */
export async function hold(client, key, work, { ttlMs = 30_000, waitMs = Infinity } = {}) {
  const owner = randomUUID();
  // A wait blocks its connection, and a renewal must not queue behind other commands.
  const own = client.duplicate();
  // It reconnects by itself, and each command reports its own failure.
  own.on("error", () => {});
  const send = (command, ...rest) => own.sendCommand([command, key, owner, ...rest.map(String)]);
  try {
    await own.connect();
    const { token, sent } = await acquire(send, key, ttlMs, performance.now() + waitMs);
    const lease = keep(send, key, ttlMs, sent);
    let result;
    try {
      lease.check();
      result = await work({ token, signal: lease.signal });
      lease.check();
    } catch (error) {
      throw lease.signal.reason ?? error;
    } finally {
      await lease.release();
    }
    lease.signal.throwIfAborted();
    return result;
  } finally {
    if (own.isOpen) own.destroy();
  }
}

async function acquire(send, key, ttlMs, giveUpAt) {
  for (;;) {
    // A grant that came while waiting began at an unknown time, so this renews it.
    const sent = performance.now();
    const token = await send("LOCK.ACQUIRE", ttlMs);
    if (token !== null) return { token, sent };
    const left = Math.ceil(giveUpAt - performance.now());
    if (left <= 0 || (await send("LOCK.ACQUIRE", ttlMs, "WAIT", left === Infinity ? 0 : left)) === null) {
      throw new NotAcquired(key);
    }
  }
}

function keep(send, key, ttlMs, firstSent) {
  const loss = new AbortController();
  const lose = () => loss.abort(new LockLost(key));
  let safeUntil, watchdog, renewal, isDone;

  // Counted from when the request was sent. The rest of the lease is time to stop work.
  function renewed(sent) {
    safeUntil = sent + ttlMs * 0.7;
    clearTimeout(watchdog);
    watchdog = setTimeout(lose, safeUntil - performance.now());
    renewal = setTimeout(renew, ttlMs / 4);
  }

  async function renew() {
    const sent = performance.now();
    // Unlike LOCK.ACQUIRE, this never takes a lost lock anew.
    const isHeld = await send("LOCK.EXTEND", ttlMs).catch(() => undefined);
    if (isDone || loss.signal.aborted) return;
    if (isHeld === undefined) renewal = setTimeout(renew, ttlMs / 20);
    else if (isHeld) renewed(sent);
    else lose();
  }

  renewed(firstSent);
  return {
    signal: loss.signal,
    // No timer fires while the event loop is blocked.
    check() {
      if (performance.now() >= safeUntil) lose();
      loss.signal.throwIfAborted();
    },
    // If the server does not answer, the lease runs out by itself.
    async release() {
      isDone = true;
      [watchdog, renewal].forEach(clearTimeout);
      const answer = send("LOCK.RELEASE").catch(() => undefined);
      if ((await Promise.race([answer, sleep(Math.min(ttlMs, 5000), undefined, { ref: false })])) === 0) lose();
    },
  };
}
