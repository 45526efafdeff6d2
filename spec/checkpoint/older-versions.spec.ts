import { readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect } from 'chai';
import { fingerprint, fingerprintsOf, matchesInVersion } from '../../lib/checkpoint/fingerprint.js';
import { encodeValue } from '../../lib/codec/write-value.js';
import { CheckpointError, SerializationError } from '../../lib/errors.js';
import { hashOf } from '../../lib/protocol/definition.js';
import { values } from '../fixtures/fingerprinted.js';
import { CheckpointDriver, float64s, recordOf } from '../support/checkpoint.js';
import { fixture, rejection } from '../support/helpers.js';

const stored = JSON.parse(readFileSync(fixture('fingerprints.json'), 'utf8'));

describe('the fingerprints that checkpoints have stored', () => {
  it('are still those of version 3', () => {
    for (const [name, [, , content, exact]] of Object.entries(stored))
      expect(fingerprintsOf(values[name]), name).to.eql({ content, exact });
  });

  it('are known for versions 1 and 2, and no other is taken for them', () => {
    for (const [name, prints] of Object.entries(stored)) {
      for (const version of [1, 2]) {
        const matches = [0, 1].map((off) =>
          matchesInVersion(version, values[name], prints[version - 1] + off),
        );
        expect(matches, `${name} in version ${version}`).to.eql([true, false]);
      }
    }
  });

  it('are also known for a value as V8 had copied it, in version 1 alone', () => {
    const named = Object.assign(new Error('x'), { name: 'NamedError' });
    expect(matchesInVersion(1, named, stored.error[0])).to.equal(true);
    expect(matchesInVersion(2, values.URL, fingerprint({}))).to.equal(false);
    expect(matchesInVersion(1, { cannotBeCopied() {} }, 1)).to.equal(false);
  });
});

describe('a checkpoint of an older version', () => {
  let driver;
  const success = (index, print, result = encodeValue('stored')) =>
    Buffer.concat([float64s(index, print), result]);
  const epoch = (fields) => Buffer.concat([float64s(-1), Buffer.from(JSON.stringify(fields))]);
  const sameFunction = epoch({ function: fingerprint('(x) => x') });

  function writeFile(version, payloads, fields = {}) {
    const identity = {
      action: 'work',
      shared: fingerprint(undefined),
      ...(version > 1 && { version }),
      ...fields,
    };
    const preamble = Buffer.from('\x89FRCKPT\n\0\0\0\0', 'latin1').with(8, version);
    const records = [Buffer.from(JSON.stringify(identity)), ...payloads].map(recordOf);
    writeFileSync(driver.path, Buffer.concat([preamble, ...records]));
  }

  beforeEach(() => (driver = new CheckpointDriver()));

  // The fingerprint of `encoded` is another in each version.
  for (const [version, first] of [
    [1, []],
    [2, [sameFunction]],
  ]) {
    const print = stored.encoded[version - 1];

    it(`has the tasks of version ${version} compared in its way, also once it has become version 3`, async () => {
      writeFile(version, [...first, success(0, print)]);
      expect([(await driver.run([values.encoded])).results, driver.bytes[8]]).to.eql([['stored'], version]);
      for (const ran of [[1], []])
        expect(await driver.run([values.encoded, 'new'])).to.eql({ results: ['stored', 'new'], ran });
      expect([driver.bytes[8], driver.takeWarnings()]).to.eql([3, []]);
      expect(await rejection(driver.run(['another']))).to.be.instanceOf(CheckpointError);
    });

    it(`has the \`shared\` of version ${version} compared in its way`, async () => {
      writeFile(version, [], { shared: print });
      await driver.run([], { shared: values.encoded });
      expect((await rejection(driver.run([], { shared: 1 }))).message).to.include('another "shared"');
    });
  }

  it('is the only kind in which an older fingerprint counts', async () => {
    const print = stored.encoded[1];
    writeFile(3, [epoch({ code: [] }), success(0, print)]);
    expect((await rejection(driver.run([values.encoded]))).message).to.include('task 0 is different');
  });

  it('keeps its version when a lazy source is refused after its first result', async () => {
    writeFile(1, [success(1, fingerprint('b'))]);
    const before = driver.bytes;
    await rejection(driver.run(['x', 'y'], { isLazy: true }));
    expect(driver.bytes).to.eql(before);
  });

  it('runs a task again, with a warning, if this Node cannot decode its result of version 1', async () => {
    const undecodable = success(0, fingerprint('a'), Buffer.of(12, 2, 0, 0, 0, 255, 127));
    writeFile(1, [undecodable]);
    for (const ran of [[0], []]) expect(await driver.run(['a'])).to.eql({ results: ['a'], ran });
    expect(driver.takeWarnings().map((text) => /task 0 .* cannot be decoded/.test(text))).to.eql([true]);
    writeFile(2, [sameFunction, undecodable]);
    expect(await rejection(driver.run(['a']))).to.be.instanceOf(SerializationError);
  });

  it('warns if the function or the module that version 2 recorded has been edited', async () => {
    writeFile(2, [epoch({ function: fingerprint('(x) => -x') }), success(0, fingerprint('a'))]);
    await driver.run(['a']);
    expect(driver.takeWarnings().join()).to.match(/^1 result .* the function's text/);

    const file = join(dirname(driver.path), 'a.js');
    const payloads = [epoch({ file: hashOf(Buffer.from('text')) }), success(0, fingerprint('a'))];
    writeFile(2, payloads, { module: { fromCheckpoint: 'a' } });
    for (const text of ['text', 'edited']) {
      writeFileSync(file, text);
      await driver.run(['a'], { action: { kind: 'export', name: 'work', module: pathToFileURL(file).href } });
    }
    expect(driver.takeWarnings().map((text) => /^1 result .* differs in a\.js/.test(text))).to.eql([true]);
  });
});
