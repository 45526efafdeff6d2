import { deepStrictEqual } from 'node:assert';
import { join } from 'node:path';
import { expect } from 'chai';
import { Reactor, registerClass, SerializationError } from 'fork-reactor';
import { readValue } from '../lib/codec/read-value.js';
import { encodeValue } from '../lib/codec/write-value.js';
import { Money, Point } from './fixtures/actions.js';
import { project, rejection, tempFile } from './support/helpers.js';

const copy = (value) => readValue(encodeValue(value));

describe('registerClass', () => {
  it('puts the prototype back without running a constructor or a setter, and keeps cycles', () => {
    let calls = 0;
    class Link {
      constructor() {
        calls++;
        Object.defineProperty(this, 'next', { value: this, enumerable: true });
      }
      set next(_) {
        calls++;
      }
    }
    registerClass(Link);
    const link = copy(new Link());
    expect([link instanceof Link, link.next === link, calls]).to.eql([true, true, 1]);
  });

  it('keeps subclasses of built-in classes, with their fields', () => {
    const values = [new Map([[1, 2]]), new Set([1]), [1, 2], new Date(5), /a/g, new TypeError('x')].map(
      (base, n) => {
        const Subclass = Object.defineProperty(class extends base.constructor {}, 'name', {
          value: `Subclass${n}`,
        });
        registerClass(Subclass);
        return Object.assign(Object.setPrototypeOf(base, Subclass.prototype), { extra: new Point(1, n) });
      },
    );
    deepStrictEqual(copy(values), values);
  });

  it('keeps an encoded instance that is met twice as one, and what `encode` reuses apart', () => {
    const money = new Money(5);
    const [a, b, after, again] = copy([money, money, ...Array(2).fill({})]);
    expect([a === b, a.cents, after === again]).to.eql([true, 5, true]);
    const scratch = new Uint8Array(1);
    class Byte {
      constructor(value) {
        this.value = value;
      }
    }
    registerClass(Byte, { encode: ({ value }) => scratch.fill(value), decode: ([value]) => new Byte(value) });
    deepStrictEqual(copy([new Byte(1), new Byte(2)]), [new Byte(1), new Byte(2)]);
  });

  /** A registered class whose instances hold `n`, and arrive holding what `decode` was given. */
  let count = 0;
  function boxClass(encode) {
    class Box {
      constructor(n) {
        this.n = n;
      }
    }
    Object.defineProperty(Box, 'name', { value: `Box${count++}` });
    registerClass(Box, { encode: ({ n }) => encode(n), decode: (data) => new Box(data) });
    return (n) => new Box(n);
  }

  for (const [what, create, fill] of [
    ['an array', () => [0], (array, n) => (array[0] = n)],
    [
      'an array with holes',
      () => Array(3),
      (array, n) => (array.fill(0).forEach((_, i) => delete array[i]), (array[n % 3] = 1)),
    ],
    ['an object deep inside', () => [{ a: {} }], ([{ a }], n) => (a.n = n)],
    ['a cycle', () => ({ list: [] }), (object, n) => object.list.splice(0, 2, object, n)],
    ['a Map', () => new Map(), (map, n) => map.set('n', n)],
    ['a Set', () => new Set(), (set, n) => (set.clear(), set.add(n))],
    ['a Date', () => new Date(0), (date, n) => date.setTime(n)],
    ['an ArrayBuffer', () => new ArrayBuffer(1), (buffer, n) => new Uint8Array(buffer).fill(n)],
    ['a typed array', () => ({ floats: new Float64Array(1) }), ({ floats }, n) => floats.fill(n)],
    ['a Buffer', () => Buffer.alloc(1), (buffer, n) => buffer.fill(n)],
    ['a URL', () => new URL('https://a.example/'), (url, n) => (url.port = n)],
    ['an instance', () => new Point(0, 0), (point, n) => (point.x = n)],
  ]) {
    it(`keeps instances apart whose \`encode\` fills ${what} again`, () => {
      const data = { part: create() };
      const box = boxClass((n) => (fill(data.part, n), data));
      const numbers = [1, 1, 99, 2, 1];
      const expected = numbers
        .map(() => ({ part: create() }))
        .map((each, i) => (fill(each.part, numbers[i]), each));
      deepStrictEqual(
        copy(numbers.map(box)).map(({ n }) => n),
        expected,
      );
    });
  }

  it('keeps nested instances apart whose `encode` fills one object again', () => {
    const data = { inner: undefined, xs: [0] };
    const box = boxClass(([inner, x]) => ((data.inner = inner), (data.xs[0] = x), data));
    const { n: outer } = copy(box([box([null, 2]), 1]));
    expect([outer.xs, outer.inner.n.xs]).to.eql([[1], [2]]);
  });

  it('keeps an object that instances really share as one, also with what is around them', () => {
    const box = boxClass((n) => ({ n }));
    const [before, after] = [{ rates: [1] }, new Map([[1, {}]])];
    const value = [before, box(before), box(after), box(after), after];
    value.push(box(value));
    const copied = copy(value);
    const held = (i) => copied[i].n.n;
    const pairs = [
      [held(1), copied[0]],
      [held(2), held(3)],
      [held(3), copied[4]],
      [held(5), copied],
    ];
    for (const [a, b] of pairs) expect(a).to.equal(b);
    deepStrictEqual(held(2), after);
  });

  it('refuses an encoding that leads back to its instance, or throws', () => {
    class Loop {}
    registerClass(Loop, {
      encode: (self) => (self.fails ? self.no.field : { self }),
      decode: () => new Loop(),
    });
    expect(() => copy(new Loop())).to.throw(/the Loop at encoded.self .*leads back/);
    expect(() => copy([Object.assign(new Loop(), { fails: true })])).to.throw(
      /the Loop at \[0\] .*`encode` threw TypeError/,
    );
  });

  it('warns of a subclass that is not registered itself', () => {
    class Shape {}
    class Circle extends Shape {}
    registerClass(Shape);
    const losses = [];
    encodeValue(new Circle(), (loss) => losses.push(loss.lacks));
    expect(losses).to.eql(['its class, although that extends the registered Shape']);
  });

  it('takes a class twice, and refuses bad arguments with the remedy', () => {
    registerClass(Point);
    for (const [args, message] of [
      [[class Point {}], /Another class named Point/],
      [[new Point()], /takes a class/],
      [[() => {}], /takes a class/],
      [[class {}], /has none/],
      [[Map], /travels as it is/],
      [[Money], /#private fields.*encode, decode/],
      [[WeakRef], /state inside Node/],
      [[class Half {}, { encode() {} }], /needs "decode"/],
    ]) {
      expect(() => registerClass(...args)).to.throw(TypeError, message);
    }
  });

  describe('on one side only', () => {
    const expectRefusal = (error, name) => {
      expect(error).to.be.instanceOf(SerializationError);
      expect(error.message).to.include(`the class ${name} is not registered`);
    };

    it('is a SerializationError for a task and for `shared`', async () => {
      for (const job of [{ tasks: [new Point(1, 2)] }, { tasks: [1], shared: [new Point(1, 2)] }])
        expectRefusal(await rejection(new Reactor().run({ action: (x) => x, ...job })), 'Point');
    });

    it('is one for a result, a message and a thrown error, which keeps its message', async () => {
      const folder = project({
        'a.mjs': `import { registerClass } from 'fork-reactor';
          class Local extends Error {}
          registerClass(Local);
          export default (how, { notify }) => {
            if (how === 'throw') throw new Local('the reason');
            return how === 'notify' ? notify(new Local()) : new Local();
          };`,
      });
      const run = (task) =>
        rejection(
          new Reactor().run({
            action: join(folder, 'a.mjs'),
            tasks: [task],
            onMessage() {},
            checkpoint: tempFile(),
          }),
        );
      for (const task of ['return', 'notify', 'throw']) expectRefusal(await run(task), 'Local');
      expect((await run('throw')).cause.message).to.equal('the reason');
    });
  });
});
