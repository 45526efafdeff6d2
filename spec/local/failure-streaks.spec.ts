import { expect } from 'chai';
import { FailureStreaks } from '../../lib/local/lane/failure-streaks.js';
import { range } from '../support/helpers.js';

/** Each batch is `[worker, successes, failures after them, { from, attempt }]`. By default it follows the one before. */
function isWarnedOf(batches) {
  let [position, isWarned] = [0, false];
  const streaks = new FailureStreaks(() => (isWarned = true));
  for (const [id, count, failedCount, { from = position, attempt = 1 } = {}] of batches) {
    const history = streaks.historyOf({ id, pid: id });
    if (count > 0) history.succeeded({ position: from, count });
    for (const n of range(failedCount)) history.threw({ position: from + count + n, attempt });
    position = Math.max(position, from + count + failedCount);
    streaks.review();
  }
  return isWarned;
}

/** Worker 2 succeeds with a batch, and worker 1 fails the next. */
const turns = (count, length = 10, options = {}) =>
  range(count).flatMap(() => [
    [2, 5, 0],
    [1, 0, length, options],
  ]);

describe('an unhealthy worker', () => {
  const retried = range(3).map((n) => [2, 1, 0, { from: 5 + n, attempt: 2 }]);
  const late = range(3).map((n) => [2, 5, 0, { from: 15 + 15 * n }]);
  const early = range(3).map((n) => [1, 0, 10, { from: 20 + 15 * n }]);

  for (const [name, batches] of Object.entries({
    'another succeeds between its failures, again and again': [[1, 5, 10], ...turns(3)],
    'the other reports those successes later': [[1, 5, 10], ...early, ...late],
    'another succeeds with the tasks that it has failed': [[1, 5, 20], ...retried],
    'a third is unhealthy too': [[1, 5, 10], [3, 5, 10], ...turns(3)],
  })) {
    it(`is warned of if ${name}`, () => expect(isWarnedOf(batches)).to.equal(true));
  }

  for (const [name, batches] of Object.entries({
    'a short streak': [[1, 5, 4], ...turns(3, 5)],
    'two good batches amid bad input': [[1, 5, 50], ...turns(2)],
    'a block of bad input that it gets alone': [[1, 5, 500], ...range(9).map(() => [2, 5, 0])],
    'bad input at the end, while another is at an earlier batch': [
      [1, 5, 500, { from: 100 }],
      [2, 100, 0, { from: 0 }],
    ],
    'input that fails on the other too': [[1, 5, 10], [2, 5, 1], ...turns(3)],
    'a worker that never succeeded': [[1, 0, 10], ...turns(3)],
    'one that had failed as often as it succeeded': [[1, 1, 2], [1, 1, 10], ...turns(3)],
    retries: [[1, 5, 10], ...turns(3, 50, { attempt: 2 })],
  })) {
    it(`is not suspected for ${name}`, () => expect(isWarnedOf(batches)).to.equal(false));
  }

  it('is never suspected of an action that fails by the task alone, however the batches fall', () => {
    let seed = 1;
    const random = (limit) => 1 + ((seed = (seed * 48271) % 2147483647) % limit);
    for (const round of range(2000)) {
      const [blockLength, period, workerCount] = [20 + random(300), 330 + random(500), 1 + random(7)];
      const streaks = new FailureStreaks(() => expect.fail(`a false alarm in round ${round}`));
      for (let position = 0; position < 3000; streaks.review()) {
        const id = random(workerCount);
        const history = streaks.historyOf({ id, pid: id });
        for (const end = position + random(200); position < end; position++) {
          if (position % period > period - blockLength) history.threw({ position, attempt: 1 });
          else history.succeeded({ position, count: 1 });
        }
      }
    }
  });

  it('passes on no streak to the worker that replaces it', () => {
    const streaks = new FailureStreaks(() => {});
    streaks.historyOf({ id: 1, pid: 100 }).threw({ position: 0, attempt: 1 });
    expect([100, 101].map((pid) => streaks.historyOf({ id: 1, pid }).streak?.length)).to.eql([1, undefined]);
  });
});
