import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { test } from "node:test";

import { FlowProducer, Queue, QueueEvents, Worker } from "bullmq";
import Redis from "ioredis";
import { createClient } from "redis";
import Redlock from "redlock";

const connection = { host: "127.0.0.1", port: Number(process.env.SERVER_PORT) };

test("node-redis runs a transaction, scans and subscribes", async (t) => {
  const client = await createClient({ socket: connection }).connect();
  const subscriber = await client.duplicate().connect();
  t.after(() => Promise.all([client.close(), subscriber.close()]));

  const replies = await client.multi().hSet("user", { name: "alice" }).zAdd("rank", { score: 1.5, value: "alice" }).incr("n").exec();
  assert.deepEqual(replies, [1, 1, 1]);
  assert.deepEqual(await client.zRangeWithScores("rank", 0, -1), [{ value: "alice", score: 1.5 }]);
  const keys = [];
  for await (const some of client.scanIterator({ TYPE: "hash", MATCH: "user" })) keys.push(...some);
  assert.deepEqual(keys, ["user"]);

  let hear;
  const heard = new Promise((resolve) => (hear = resolve));
  await subscriber.subscribe("news", hear);
  await client.publish("news", "hello");
  assert.equal(await heard, "hello");
});

test("redlock over ioredis and three servers lets one worker in at a time", async (t) => {
  const clients = process.env.SERVER_PORTS.split(",").map((port) => new Redis({ ...connection, port: Number(port) }));
  const [client] = clients;
  t.after(() => Promise.all(clients.map((each) => each.quit())));
  const redlock = new Redlock(clients, { retryCount: -1, retryDelay: 10, retryJitter: 10 });
  const work = async () => {
    const lock = await (await redlock.lock("counter:lock", 30000)).extend(30000);
    const count = Number(await client.get("counter"));
    await sleep(2);
    await client.set("counter", count + 1);
    await lock.unlock();
  };
  await Promise.all(Array.from({ length: 10 }, work));
  assert.equal(await client.get("counter"), "10");
});

test("BullMQ runs delayed, retried and dependent jobs", async (t) => {
  const [queue, events, flows] = [new Queue("work", { connection }), new QueueEvents("work", { connection }), new FlowProducer({ connection })];
  const run = async (job) => {
    if (job.attemptsMade < job.data.failures) throw new Error("not yet");
    return { attempt: job.attemptsMade + 1, children: Object.keys(await job.getChildrenValues()).length };
  };
  const worker = new Worker("work", run, { connection });
  t.after(() => Promise.all([worker, events, flows, queue].map((part) => part.close())));
  await events.waitUntilReady();

  const delayed = await queue.add("delayed", { failures: 0 }, { delay: 200, priority: 3 });
  const retried = await queue.add("retried", { failures: 2 }, { attempts: 3, backoff: { type: "exponential", delay: 20 } });
  const doomed = await queue.add("doomed", { failures: 5 }, { attempts: 2 });
  const child = { name: "child", queueName: "work", data: { failures: 0 } };
  const parent = await flows.add({ ...child, name: "parent", children: [child, child] });

  await assert.rejects(doomed.waitUntilFinished(events), /not yet/);
  assert.deepEqual(await retried.waitUntilFinished(events), { attempt: 3, children: 0 });
  assert.deepEqual(await parent.job.waitUntilFinished(events), { attempt: 1, children: 2 });
  await delayed.waitUntilFinished(events);
  assert.ok((await queue.getJob(delayed.id)).processedOn >= delayed.timestamp + 200);
  assert.deepEqual(await queue.getJobCounts("completed", "failed"), { completed: 5, failed: 1 });
});
