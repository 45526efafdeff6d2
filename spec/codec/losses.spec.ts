import { deepStrictEqual } from 'node:assert';
import { createSecretKey } from 'node:crypto';
import { BlockList } from 'node:net';
import { inspect, isDeepStrictEqual, MIMEType } from 'node:util';
import { runInNewContext } from 'node:vm';
import { expect } from 'chai';
import { readValue } from '../../lib/codec/read-value.js';
import { encodeValue } from '../../lib/codec/write-value.js';
import { jsonOf, range, script } from '../support/helpers.js';

function send(value) {
  const losses = [];
  return { copy: readValue(encodeValue(value, (loss) => losses.push(loss))), losses };
}

/** As a small value, and as a part of a large one. */
const placings = {
  alone: (part) => ({ part }),
  'in a large value': (part) => ({ rows: range(3000).map(String), part }),
};

// Made from text, since the specs' own compiler may rewrite classes.
const make = (code) => (0, eval)(`(${code})`);

describe("Node's built-in classes", () => {
  const whole = {
    URL: new URL('https://user@a.example:81/x?y=1#z'),
    URLSearchParams: new URLSearchParams('a=1&a=%20&=?'),
    DOMException: new DOMException('late', 'TimeoutError'),
    AggregateError: new AggregateError([new TypeError('a'), 1], 'all', { cause: new Map([[1, 2]]) }),
    Buffer: Buffer.from('abc'),
  };
  const asCloned = {
    Date: new Date(5),
    RegExp: /a\/+/giu,
    'a match': /(?<b>b)/.exec('abc'),
    Map: new Map([[{}, new Set([1n])]]),
    ArrayBuffer: Uint8Array.of(1, 2).buffer,
    'a resizable ArrayBuffer': new ArrayBuffer(2, { maxByteLength: 8 }),
    DataView: new DataView(new ArrayBuffer(4)),
    BigInt64Array: BigInt64Array.of(-1n),
    Uint8ClampedArray: Uint8ClampedArray.of(3),
    'boxed values': [Object('ab'), Object(-0), Object(true), Object(-7n)],
    'values of another realm': runInNewContext(
      '({ a: [1], b: new Map([[1, new Date(2)]]), c: new Uint8Array(2) })',
    ),
  };
  const lost = {
    Response: new Response('x'),
    Request: new Request('https://a.example/'),
    Headers: new Headers({ a: 'b' }),
    FormData: new FormData(),
    Blob: new Blob(['x']),
    File: new File(['x'], 'name'),
    AbortController: new AbortController(),
    AbortSignal: new AbortController().signal,
    EventTarget: new EventTarget(),
    Event: new Event('x'),
    TextEncoder: new TextEncoder(),
    TextDecoder: new TextDecoder(),
    ReadableStream: new ReadableStream(),
    MIMEType: new MIMEType('a/b'),
    BlockList: new BlockList(),
    SecretKeyObject: createSecretKey(Buffer.alloc(8)),
    Collator: new Intl.Collator(),
    WeakRef: new WeakRef({}),
    WeakSet: new WeakSet(),
    Promise: Promise.resolve(),
    SharedArrayBuffer: new SharedArrayBuffer(2),
    Memory: new WebAssembly.Memory({ initial: 0 }),
    Generator: (function* () {})(),
    'Map Iterator': new Map().keys(),
    Symbol: Object(Symbol()),
  };

  for (const [where, place] of Object.entries(placings)) {
    it(`arrive whole and with no warning where they can, ${where}`, () => {
      for (const [name, value] of Object.entries({ ...whole, ...asCloned })) {
        const { copy, losses } = send(place(value));
        const expected = name in whole ? value : structuredClone(value);
        expect([isDeepStrictEqual(copy.part, expected), inspect(copy.part), losses], name).to.eql([
          true,
          inspect(expected),
          [],
        ]);
      }
    });

    it(`are otherwise refused or warned of, by class and path, ${where}`, () => {
      for (const [name, value] of Object.entries(lost)) {
        let said;
        try {
          said = send(place(value)).losses.map(({ className, path }) => `the ${className} at ${path} `)[0];
        } catch (error) {
          said = error.message;
        }
        expect(said, name).to.include(`${name} at part `);
      }
    });
  }

  it('are refused as a whole value if nothing of them would arrive', () => {
    for (const [name, value] of Object.entries(lost))
      expect(() => send(value), name).to.throw(`${name} could not be cloned`);
    expect(() => send(lost.Response)).to.throw('registerClass(Response, { encode, decode })');
  });

  it('are pointed to `write` if they are generators or iterators, which no class can be registered for', () => {
    for (const value of [lost.Generator, (async function* () {})(), [1].values(), { rows: lost.Generator }])
      expect(() => send(value)).to.throw(/could not be cloned\. Only `write` unrolls a generator/);
  });
});

describe("a user's instance", () => {
  for (const [code, lacks] of [
    ['new (class A { id = 1; #b = 2; b() { return this.#b; } })', /#private/],
    ['new (class A extends (class { #b; set(b) { this.#b = b; } }) { id = 1; })', /#private/],
    [
      '(() => { const _b = new WeakMap(); return new (class A { constructor() { _b.set(this, 2); this.id = 1; } }); })()',
      /#private/,
    ],
    ['new (class A { id = 1; [Symbol()] = 2; })', /symbols/],
    ['Object.defineProperty(new (class A { id = 1; }), "b", { value: 2 })', /"b", which is not enumerable/],
    ['new (class A { id = 1; get b() { return 2; } })', /"b", which is no own field/],
    ['new (class A { id = 1; toString() {} })', /toString/],
    ['new (class A { id = 1; toJSON() {} })', /toJSON/],
    ['new (class A { id = 1; valueOf() {} })', /valueOf/],
    ['new (class A { id = 1; [Symbol.toPrimitive]() {} })', /toPrimitive/],
    ['new (class A extends Map { id = 1; })', /its field "id"/],
    ['new (class A extends Map { get() { return 0; } })', /its own get/],
    ['new (class A extends Array { toJSON() {} })', /toJSON/],
    ['new (class A extends Error { #b = 2; b() { return this.#b; } })', /#private/],
  ]) {
    it(`is warned of when it is ${code}`, () => {
      for (const place of Object.values(placings)) {
        const { losses } = send(place([make(code), make(code)]));
        expect(losses).to.have.length(1);
        expect(losses[0]).to.include({ className: 'A', path: 'part[0]' });
        expect(losses[0].lacks).to.match(lacks);
      }
    });
  }

  for (const code of [
    'new (class A { id = 1; method() {} })',
    'new (class A { method() {} })',
    'new (class A { id = 1; static #count = 0; #help() { return A.#count; } run() { return this.#help() + "#fff;"; } })',
    'new (function A() { this.id = 1; })',
    'Object.assign(Object.create(null), { id: 1 })',
  ]) {
    it(`arrives as its fields, with no warning, when it is ${code}`, () => {
      deepStrictEqual(send(make(code)), { copy: structuredClone(make(code)), losses: [] });
    });
  }

  it('is refused as a whole value if it has only #private fields', () => {
    expect(() => send(make('new (class Secret { #a = 1; a() { return this.#a; } })'))).to.throw(
      /the Secret .*registerClass/,
    );
  });
});

describe('a value', () => {
  for (const [where, place] of Object.entries(placings)) {
    it(`is warned of when it loses shared memory, or a field of an error, ${where}`, () => {
      const memory = new SharedArrayBuffer(4);
      for (const part of [
        new Int32Array(memory),
        Buffer.from(memory),
        Object.assign(new Error('x'), { retry() {} }),
      ]) {
        expect(send(place(part)).losses.map(({ path }) => path)).to.eql(['part']);
      }
    });

    it(`keeps a URL that is a named property of an array, ${where}`, () => {
      for (const length of [2, 900]) {
        const url = new URL('https://a.example/');
        expect(send(place(Object.assign(range(length), { url }))).copy.part.url.href).to.equal(url.href);
      }
    });
  }

  it('is refused with the path of what cannot travel, and without its text', () => {
    for (const [value, path] of [
      [{ rows: [1, { render() {} }] }, 'the function at rows[1].render could'],
      [{ 'a b': new Map([['key', [Symbol()]]]) }, `the symbol at ['a b'].get('key')[0] could`],
      [[...range(3000).map(String), { pending: Promise.resolve() }], 'the Promise at [3000].pending could'],
    ]) {
      expect(() => send(value)).to.throw(path);
    }
  });

  it('takes linear time when its parts are shared many times over', () => {
    const top = range(200).reduce((inner) => ({ left: inner, right: inner }), 'leaf');
    const { copy } = send(top);
    expect(copy.left.left).to.equal(copy.right.right);
  });

  it('is refused in little memory when it repeats a large string past the limit', async () => {
    const [messages, peakMb] = await jsonOf(
      script(`const text = 'x'.repeat(1e8);
        const tasks = [Array(60).fill(text), Array(3000).fill({ text }).map((row) => ({ ...row })), new Map([[1, Array(60).fill(text)]])];
        const outcomes = await new Reactor().runSettled({ action: actions.echo, tasks });
        console.log(JSON.stringify([outcomes.map(({ reason }) => reason.message), process.resourceUsage().maxRSS / 1024]));`),
    );
    for (const message of messages) expect(message).to.include('limit of 1 GiB');
    expect(peakMb).to.be.below(400);
  });
});
