import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'chai';
import { csv, partitioned } from 'fork-reactor/files';
import { append, echo, idOf, itemsOf, yieldEach } from '../fixtures/actions.js';
import { fileWith } from './files.js';
import { linesOf, range, rejection, tempFile } from './helpers.js';

const COUNT = 2000;
const ordersWith = (special, count = COUNT) =>
  csv(
    fileWith(
      'orders.csv',
      `id,count,does\n${range(count)
        .map((id) => `${id},${id % 3},${special[id] ?? ''}\n`)
        .join('')}`,
    ),
  );
const inOrder = { action: idOf, initial: [], add: append, merge: (earlier, later) => earlier.concat(later) };
const without = (...failed) => range(COUNT).filter((id) => !failed.includes(id));

/** What holds for `reduce` and `partitioned` on every kind of pool. */
export function itAddsUp(create, itWithProcesses) {
  it('reduces in input order, with a retried task in its place and a failed one left out', async () => {
    const [failed, messages, initial] = [[], [], []];
    const total = await create({ stopOnError: false, retries: 1, retryDelayMs: 0 }).reduce({
      ...inOrder,
      initial,
      tasks: ordersWith({ 700: 'throwOnce', 1200: 'throw', 1500: 'notify' }),
      onTaskError: ({ index }) => failed.push(index),
      onMessage: (...message) => messages.push(message),
    });
    expect([total, failed, messages, initial]).to.eql([without(1200), [1200], [['1500', 1500]], []]);
  });

  it('adds each value that a generator yields, and none of one that then throws', async () => {
    const [failed, throwing] = [[], [0, 70, 71, 150, 299]];
    const reduce = (tasks) =>
      create({ stopOnError: false }).reduce({
        ...inOrder,
        action: yieldEach,
        tasks,
        onTaskError: ({ index }) => failed.push(index),
      });
    const tasks = range(300).map((id) => (throwing.includes(id) ? [id, 'throw'] : Array(id % 3).fill(id)));
    expect(await reduce(tasks)).to.eql(tasks.filter((values) => !values.includes('throw')).flat());
    expect(failed).to.have.members(throwing);
    expect((await rejection(reduce([[1], [2, 'bad']]))).message).to.include(
      '"add" failed for the result of task 1',
    );
  });

  itWithProcesses(
    'leaves out only the task that crashes or hangs, and reruns the rest of its total for free',
    async () => {
      const errors = [];
      const total = await create({
        stopOnError: false,
        retries: 1,
        retryDelayMs: 0,
        resultTimeoutMs: 1000,
      }).reduce({
        ...inOrder,
        tasks: ordersWith({ 900: 'exit', 901: 'exitOnce', 1300: 'exitOnce', 1800: 'hang' }),
        onTaskError: ({ index, name, attempts }) => errors.push([index, name, attempts]),
      });
      expect(total).to.eql(without(900, 1800));
      expect(errors).to.have.deep.members([
        [900, 'WorkerCrashError', 2],
        [1800, 'TaskTimeoutError', 2],
      ]);
    },
  );

  it('ends a reduce when `add` or `merge` throws, or a total cannot be cloned, also without "stopOnError"', async () => {
    const reduce = (last, fields) =>
      rejection(
        create({ stopOnError: false, retries: 1 }).reduce({
          ...inOrder,
          action: echo,
          tasks: [...range(300), last],
          ...fields,
        }),
      );
    expect(await reduce('bad')).to.nested.include({
      name: 'TaskError',
      index: 300,
      'cause.message': 'no room',
    });
    expect((await reduce('unclonable')).message).to.match(/The total from task \d+ on cannot be cloned/);
    const error = new Error('no merge');
    const merge = (earlier, later) => {
      if (later.includes(300)) throw error;
      return earlier.concat(later);
    };
    expect(await reduce(300, { merge })).to.equal(error);
  });

  it('resumes a reduce at the task that stopped it, and then folds in only what is added', async () => {
    const [checkpoint, counts] = [tempFile(), []];
    const reduce = async (tasks) => {
      let last;
      const total = await create().reduce({
        ...inOrder,
        tasks,
        checkpoint,
        onProgress: (progress) => (last = progress),
      });
      counts.push([last.restored, last.succeeded]);
      return total;
    };
    expect(await rejection(reduce(ordersWith({ 50: 'throw' })))).to.include({ index: 50 });
    expect(await reduce(ordersWith({}))).to.eql(range(COUNT));
    expect(await reduce(ordersWith({}, COUNT + 9))).to.eql(range(COUNT + 9));
    expect(counts).to.eql([
      [50, COUNT],
      [COUNT, COUNT + 9],
    ]);
  });

  it('writes a file for each key, each in input order and with its header', async () => {
    const folder = tempFile('items');
    const summary = await create({ stopOnError: false }).write({
      action: itemsOf,
      tasks: ordersWith({ 1001: 'throw' }),
      to: partitioned(folder, csv('part.csv'), { by: 'item' }),
    });
    expect(summary).to.include({ succeeded: COUNT - 1, failed: 1 });
    expect(readdirSync(folder)).to.eql(['.fork-reactor-manifest', 'item=1', 'item=2']);
    for (const item of [1, 2])
      expect(linesOf(join(folder, `item=${item}/part-00000.csv`))).to.eql([
        'id,item',
        ...without(1001).flatMap((id) => (id % 3 >= item ? `${id},${item}` : [])),
      ]);
  });
}
