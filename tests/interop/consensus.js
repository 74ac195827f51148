// ioredis through the death of a group's leader. Arguments: its process id, then the ports.

import assert from "node:assert/strict";

import Redis from "ioredis";

const [pid, ...ports] = process.argv.slice(2).map(Number);
const sentinels = ports.map((port) => ({ host: "127.0.0.1", port }));
const clients = [
  new Redis(ports[1]),
  new Redis({ sentinels, name: "mymaster" }),
  new Redis({ sentinels, name: "mymaster", failoverDetector: true }),
];
for (const [index, client] of clients.entries()) {
  client.on("error", () => {});
  assert.equal(await client.set(`job${index}`, "first", "EX", 600, "NX"), "OK");
}

process.kill(pid, "SIGKILL");

for (const [index, client] of clients.entries()) {
  assert.equal(await client.set(`job${index}`, "second", "EX", 600, "NX"), null);
  assert.equal(await client.get(`job${index}`), "first");
  client.disconnect();
}
console.log("went on");
