import { expect } from 'chai';
import { decodeBatch, encodeBatch } from '../../lib/protocol/batch.js';
import { Results } from '../../lib/protocol/results.js';
import {
  appendRange,
  eachTaskOf,
  encodeLoneTask,
  lineOf,
  nextAttemptOf,
  sizeOf,
  sliceOf,
  taskAt,
  valueOf,
} from '../../lib/protocol/tasks.js';
import { range } from '../support/helpers.js';
import { rangeOf, resultsOf } from '../support/tasks.js';

const describeAll = (ranges) =>
  [...eachTaskOf(ranges)].map((task) => [
    task.index,
    task.attempt,
    lineOf(task),
    task.block.file,
    task.block.layout,
    valueOf(task),
  ]);

describe('a batch as bytes', () => {
  it('gives back its columns, and each task with its index, attempt, line, file and layout, whatever their size', () => {
    const inFile = (tasks, firstLine, file = 'é.csv', kind = 'é') => ({
      ...tasks,
      block: { ...tasks.block, file, layout: { kind }, firstLine },
    });
    const ranges = [
      nextAttemptOf(inFile(encodeLoneTask('retried'), 7)),
      inFile(sliceOf(rangeOf(range(900), 2 ** 33), 100, 800), 2 ** 34),
      inFile(rangeOf(['x'.repeat(5000)], 2 ** 35), 9, 'b.csv', 'other'),
      inFile(rangeOf([1, 2], 2 ** 36), 10, 'c.csv'),
    ];
    const batch = decodeBatch(Buffer.concat(encodeBatch({ ranges, columns: '["ü"]' })));
    expect([batch.columns, describeAll(batch.ranges)]).to.eql(['["ü"]', describeAll(ranges)]);
    expect(describeAll(batch.ranges)[0]).to.eql([0, 2, 7, 'é.csv', { kind: 'é' }, 'retried']);
    expect(batch.ranges.map(({ position }) => position)).to.eql([0, 1, 701, 702]);
  });
});

describe('ranges', () => {
  it('have sizes that add up', () => {
    const tasks = rangeOf(['a', 'bcd', 'ef']);
    expect(sizeOf(taskAt(tasks, 0)) + sizeOf(sliceOf(tasks, 1))).to.equal(sizeOf(tasks));
  });

  it('are joined only if their rows, indexes and attempts follow one another', () => {
    const tasks = rangeOf(range(4));
    const countsAfter = (next) => {
      const ranges = [taskAt(tasks, 0)];
      appendRange(ranges, next);
      return ranges.map(({ count }) => count);
    };
    expect(countsAfter(sliceOf(tasks, 1))).to.eql([4]);
    for (const next of [
      { ...taskAt(tasks, 2), index: 1 },
      { ...taskAt(tasks, 1), index: 2 },
      nextAttemptOf(taskAt(tasks, 1)),
    ])
      expect(countsAfter(next)).to.eql([1, 1]);
  });

  it('of results are summed up in any part, unless they are one total', () => {
    const sums = { written: 2, low: -(2 ** 31), high: 5 };
    const part = Results.decode(
      resultsOf(
        ['a', 'bc', '', 'def'].map((text) => Buffer.from(text)),
        sums,
      )
        .slice(1, 3)
        .encode(),
    );
    expect([String(part.payload), part.sums, part.slice(1, 2).size]).to.eql([
      'bc',
      { written: 4, low: 0, high: 10 },
      0,
    ]);
    const total = Results.decode(Results.ofTotal(9, Buffer.from('all'), sums).encode());
    expect([total.count, String(total.payload), total.sums]).to.eql([9, 'all', sums]);
    expect(() => total.slice(1)).to.throw(RangeError);
    expect(() => Results.decode(part.encode().subarray(0, -1))).to.throw(RangeError);
  });
});
