// A host that publishes a greeting, reads another ship's, and echoes pleas.
//
//     node dist/host.js PIER [SHIP_NUMBER]

import type { Noun } from "@urbit/nockjs";
import { Connection, split, text, tuple } from "./connection.js";

const GREETING_PATH = tuple("example", "greeting", 0n);
const ECHO_PATH = tuple("echo", 0n);

function fail(error: unknown): never {
  console.error(error instanceof Error ? error.message : error);
  process.exit(1);
}

/** Sends a plea on /echo back as a boon and acks it. Nacks any other, and any that came by file. */
async function answer(node: Connection, tag: string, plea: Noun): Promise<void> {
  const [ship, afterShip] = split(plea);
  const [rift, afterRift] = split(afterShip);
  const [bone, afterBone] = split(afterRift);
  let number = afterBone;
  let error = tuple(0n, "refused", "only small pleas on /echo are taken", 0n);

  if (tag === "plea") {
    const [inlineNumber, message] = split(afterBone);
    const [path, payload] = split(split(message)[1]);
    number = inlineNumber;
    if (ECHO_PATH.equals(path)) {
      // If we crash before the ack, the plea comes again. With its number as the token, the boon
      // is still sent only once.
      await node.call(tuple("boon", ship, rift, bone, number, payload));
      error = tuple(0n);
    }
  }
  await node.call(tuple("done", ship, rift, bone, number, error));
  console.log(error.isAtom() ? "acked a plea" : "nacked a plea");
}

async function main([pier, peer]: string[]): Promise<void> {
  if (pier === undefined) throw new Error("usage: host.js PIER [SHIP_NUMBER]");
  const node = new Connection(pier, fail);

  await node.call(tuple("grow", GREETING_PATH, "atom", "hello from TypeScript"));
  console.log("published /example/greeting");

  if (peer !== undefined) {
    const [, value] = split(await node.call(tuple("keen", BigInt(peer), GREETING_PATH)));
    // Another ship wrote this, so keep its control characters from the terminal.
    console.log(`read ${text(value).replace(/\p{C}/gu, "?")}`);
  }

  await node.call(tuple("sink", 0n), (tag, plea) => {
    if (tag === "plea" || tag === "plea-file") answer(node, tag, plea).catch(console.error);
  });
  console.log("listening for pleas");
}

main(process.argv.slice(2)).catch(fail);
