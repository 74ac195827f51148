import assert from "node:assert/strict";
import { test } from "node:test";

import { Queue, QueueEvents, Worker } from "bullmq";
import { Cluster } from "ioredis";

const connect = () => new Cluster([{ host: "127.0.0.1", port: Number(process.env.SERVER_PORT) }]);

test("BullMQ runs delayed and retried jobs, in a queue on each shard", async (t) => {
  const connection = connect();
  const parts = [];
  t.after(async () => {
    await Promise.all(parts.map((part) => part.close()));
    await connection.quit();
  });
  const run = async (job) => {
    if (job.attemptsMade < job.data.failures) throw new Error("not yet");
    return job.attemptsMade + 1;
  };
  for (const name of ["{a}", "{b}", "{c}"]) {
    const [queue, events] = [new Queue(name, { connection }), new QueueEvents(name, { connection })];
    parts.push(new Worker(name, run, { connection }), events, queue);
    await events.waitUntilReady();
    const delayed = await queue.add("delayed", { failures: 0 }, { delay: 100 });
    const retried = await queue.add("retried", { failures: 2 }, { attempts: 3 });
    assert.deepEqual(await Promise.all([delayed, retried].map((job) => job.waitUntilFinished(events))), [1, 3]);
    assert.deepEqual(await queue.getJobCounts("completed", "failed"), { completed: 2, failed: 0 });
  }
});

test("ioredis, which finds no key in the lock commands, gets to them by MOVED", async (t) => {
  const client = connect();
  t.after(() => client.quit());
  for (const key of ["a", "b", "c"]) {
    assert.ok((await client.call("LOCK.ACQUIRE", key, "alice", 30000)) > 0);
    assert.equal(await client.call("LOCK.RELEASE", key, "alice"), 1);
  }
});
