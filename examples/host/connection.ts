// The framing of a node's host socket, and the matching of replies to requests.

import { connect, type Socket } from "node:net";
import { join } from "node:path";
import { Atom, Cell, cue_bytes, jam, type Noun } from "@urbit/nockjs";

const HEADER_BYTES = 5;

/** The head and tail of a cell. */
export function split(noun: Noun): [Noun, Noun] {
  if (!noun.isCell()) throw new Error("expected a cell");
  return [noun.head, noun.tail];
}

/** `[a b c]`, where a string is text and a number is itself. */
export function tuple(...items: (Noun | string | bigint)[]): Noun {
  const nouns = items.map((item): Noun => {
    if (typeof item === "bigint") return new Atom(item);
    return typeof item === "string" ? fromBytes(Buffer.from(item)) : item;
  });
  return nouns.reduceRight((tail, head) => new Cell(head, tail));
}

export function text(noun: Noun): string {
  return noun.isAtom() ? Buffer.from(noun.bytes()).toString() : "";
}

function fromBytes(bytes: Buffer): Atom {
  return new Atom(BigInt(`0x0${Buffer.from(bytes).reverse().toString("hex")}`));
}

type Listener = (tag: string, body: Noun) => void;

export class Connection {
  private readonly socket: Socket;
  private readonly listeners = new Map<bigint, Listener>();
  private unread = Buffer.alloc(0);
  private lastId = 0n;

  constructor(pier: string, onLost: (error: Error) => void) {
    this.socket = connect(join(pier, "host.sock"))
      .on("data", (bytes) => {
        this.receive(bytes);
      })
      .on("error", onLost)
      .on("end", () => {
        onLost(new Error("the node closed the connection"));
      });
  }

  /** Sends `[id request]` and gives the body of its first reply. Later ones go to `onLater`. */
  call(request: Noun, onLater?: Listener): Promise<Noun> {
    const id = ++this.lastId;
    const body = Buffer.from(jam(tuple(id, request)).bytes());
    const header = Buffer.alloc(HEADER_BYTES);
    header.writeUInt32LE(body.length, 1);
    this.socket.write(Buffer.concat([header, body]));

    return new Promise((resolve, reject) => {
      this.listeners.set(id, (tag, reply) => {
        if (onLater) this.listeners.set(id, onLater);
        else this.listeners.delete(id);
        if (tag === "fail") reject(new Error(text(split(reply)[1])));
        else resolve(reply);
      });
    });
  }

  private receive(bytes: Buffer): void {
    this.unread = Buffer.concat([this.unread, bytes]);
    while (this.unread.length >= HEADER_BYTES) {
      const end = HEADER_BYTES + this.unread.readUInt32LE(1);
      if (this.unread.length < end) return;
      const frame = new Uint8Array(this.unread.subarray(HEADER_BYTES, end));
      this.unread = this.unread.subarray(end);

      const [id, reply] = split(cue_bytes(new DataView(frame.buffer)));
      const [tag, body] = split(reply);
      if (id.isAtom()) this.listeners.get(id.number)?.(text(tag), body);
    }
  }
}
