import assert from "node:assert/strict";
import { once } from "node:events";
import { after, beforeEach, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";

import { createClient } from "redis";

import { hold, LockLost, NotAcquired } from "../../examples/holder.mjs";

const client = await createClient({ url: `redis://127.0.0.1:${process.env.SERVER_PORT}` }).connect();
const options = { timeout: 60_000 };
beforeEach(() => client.flushAll());
after(() => client.close());

test("holders take turns with rising tokens", options, async () => {
  const tokens = [];
  const work = async ({ token }) => {
    await client.set("count", Number(await client.get("count")) + 1);
    return tokens.push(token);
  };
  const turns = await Promise.all(Array.from({ length: 20 }, () => hold(client, "job", work)));
  assert.equal(await client.get("count"), "20");
  assert.equal(Math.max(...turns), 20);
  assert.deepEqual(tokens, [...new Set(tokens)].sort((a, b) => a - b));
  assert.equal(await client.exists("job"), 0);
});

test("it renews over a new connection, and releases after an error", options, async () => {
  const work = async () => {
    await client.sendCommand(["CLIENT", "KILL", "TYPE", "normal"]);
    await client.persist("job");
    while ((await client.pTTL("job")) === -1) await sleep(10);
    throw new RangeError();
  };
  await assert.rejects(hold(client, "job", work, { ttlMs: 4000 }), RangeError);
  assert.equal(await client.exists("job"), 0);
});

test("a wait ends", options, async () => {
  await client.set("job", "somebody else");
  for (const waitMs of [0, 50]) await assert.rejects(hold(client, "job", assert.fail, { waitMs }), NotAcquired);
});

test("a lost lock is reported, and not taken again", options, async () => {
  const work = ({ signal }) => Promise.all([once(signal, "abort"), client.del("job")]);
  await assert.rejects(hold(client, "job", work, { ttlMs: 2000 }), LockLost);
  await assert.rejects(hold(client, "job", () => client.del("job")), LockLost);
});

test("a renewal that hangs is a loss", options, async () => {
  const work = async ({ signal }) => {
    await Promise.all([once(signal, "abort"), client.clientPause(120_000, "WRITE")]);
    await client.clientUnpause();
  };
  await assert.rejects(hold(client, "job", work, { ttlMs: 2000 }), LockLost);
});
