// Counts with the cluster client of ioredis or of node-redis. A line on standard input ends each of
// two phases. In the first, every reply must be one more than the last. In the second, a node is killed.
import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";

import { Cluster } from "ioredis";
import { createCluster } from "redis";

const [name, port] = [process.argv[2], Number(process.env.SERVER_PORT)];
const ioredis = new Cluster([{ host: "127.0.0.1", port }]).on("error", () => {});
const candidates = Array.from({ length: 8000 }, (_, n) => `${name}:${n}`);
const slots = await Promise.all(candidates.map((key) => ioredis.cluster("KEYSLOT", key)));
// The slots that the test moves.
const keys = candidates.filter((_, at) => slots[at] < 40);
const rootNodes = [{ url: `redis://127.0.0.1:${port}` }];
const client = name === "ioredis" ? ioredis : await createCluster({ rootNodes }).on("error", () => {}).connect();

let prompts = 0;
process.stdin.on("data", (bytes) => (prompts += bytes.length)).on("end", () => process.exit(1));
const count = () => Promise.all(keys.map((key) => client.incr(key)));

let rounds = 0;
for (let isLast = false; !isLast; await sleep(10)) {
  isLast = prompts > 0;
  rounds += 1;
  assert.deepEqual(await count(), Array(keys.length).fill(rounds));
  if (rounds === 1) console.log("counting");
}
console.log(`exact: ${name}, ${rounds} rounds of ${keys.length} keys`);

for (let triesLeft = 100; ; await sleep(50)) {
  const isLate = prompts > 1;
  const counts = await Promise.race([count().catch(() => null), sleep(500)]);
  if (counts && isLate) break;
  assert.ok(!isLate || triesLeft-- > 0);
}
console.log("went on");
process.exit(0);
