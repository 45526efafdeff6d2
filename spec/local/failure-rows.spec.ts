import { expect } from 'chai';
import { FailureRows } from '../../lib/local/failure-rows.js';
import { range } from '../support/helpers.js';

describe('a spoilt worker', () => {
  /** Each batch is `[worker, successes, failures after them, sent at, ended at]`. */
  for (const [name, batches, expected, areRetries] of [
    [
      'during the run',
      [
        [1, 5, 10, 0, 1],
        [2, 5, 0, 2, 3],
        [1, 0, 10, 4, 5],
      ],
      'during',
    ],
    [
      'at the end, if it has drained the run',
      [
        [1, 5, 10, 1, 2],
        [1, 0, 10, 2, 3],
        [2, 5, 0, 0, 4],
      ],
      'at the end',
    ],
    [
      'not for a short row',
      [
        [1, 5, 10, 0, 1],
        [2, 5, 0, 2, 3],
        [1, 0, 9, 4, 5],
      ],
    ],
    [
      'not for a stretch of bad input',
      [
        [1, 5, 50, 0, 1],
        [2, 5, 0, 0, 2],
        [1, 5, 0, 2, 3],
      ],
    ],
    [
      'not when all fail',
      [
        [1, 5, 50, 0, 1],
        [2, 5, 50, 0, 2],
        [1, 0, 50, 2, 3],
      ],
    ],
    [
      'not when it never succeeded',
      [
        [1, 0, 50, 0, 1],
        [2, 5, 0, 2, 3],
        [1, 0, 50, 4, 5],
      ],
    ],
    [
      'not when the others had finished before',
      [
        [2, 5, 0, 0, 1],
        [1, 5, 50, 2, 3],
      ],
    ],
    [
      'not when it had failed as often as it succeeded',
      [
        [1, 1, 2, 0, 1],
        [1, 1, 10, 1, 2],
        [2, 5, 0, 3, 4],
        [1, 0, 10, 5, 6],
      ],
    ],
    [
      'only at the end, if the other was sent its batch after its last',
      [
        [1, 5, 10, 0, 1],
        [2, 5, 0, 3, 4],
        [1, 0, 10, 2, 5],
      ],
      'at the end',
    ],
    [
      'not for retries',
      [
        [1, 5, 10, 0, 1],
        [2, 5, 0, 2, 3],
        [1, 0, 50, 4, 5],
      ],
      undefined,
      true,
    ],
  ]) {
    it(`is told by its row of failures, ${name}`, () => {
      let [phase, warned] = ['during', undefined];
      const rows = new FailureRows(() => (warned ??= phase));
      for (const [id, successes, length, sentAt, endedAt] of batches) {
        const tally = rows.tallyOf({ id, pid: id });
        range(successes).forEach(() => tally.succeeded());
        range(length).forEach(() => tally.failed(areRetries, sentAt));
        rows.batchEnded(tally, sentAt, endedAt);
      }
      phase = 'at the end';
      rows.runEnded();
      expect(warned).to.equal(expected);
    });
  }

  it('passes on no row of failures to the worker that replaces it', () => {
    const rows = new FailureRows(() => {});
    rows.tallyOf({ id: 1, pid: 100 }).failed(false, 0);
    expect([100, 101].map((pid) => rows.tallyOf({ id: 1, pid }).row?.length)).to.eql([1, undefined]);
  });
});
