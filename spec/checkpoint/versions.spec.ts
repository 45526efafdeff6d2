import { expect } from 'chai';
import { Versions } from '../../lib/checkpoint/versions.js';
import { codeHashOf } from '../../lib/protocol/code-version.js';
import { range } from '../support/helpers.js';

describe('Versions', () => {
  const local = { pid: 1 };
  function create() {
    const messages = [];
    return { messages, versions: new Versions(({ message }) => messages.push(message)) };
  }
  /** Through JSON, as the checkpoint of a `write` keeps it. */
  function resume(earlier, version) {
    const later = create();
    later.versions.restore(JSON.parse(JSON.stringify(earlier.versions)), 'job.checkpoint');
    if (version) later.versions.add(version, local);
    return later;
  }

  it('names the hosts of each version, and the remedy for hosts', () => {
    const { versions, messages } = create();
    for (const host of ['a', 'b']) versions.add({ 'x.js': '1', 'y.js': '1' }, { pid: 1, host });
    versions.add({ 'x.js': '1' }, { pid: 1, host: 'c' });
    expect(messages).to.eql([]);
    versions.add({ 'x.js': '1', 'y.js': '2' }, { pid: 1, host: 'd' });
    expect(messages.join()).to.match(
      /differ in y.js\. One runs on a and b, and another on d\. .*release.*queue's name/,
    );
  });

  it('warns once of workers on one machine that differ, and keeps its entries while it hears nothing new', () => {
    const { versions, messages } = create();
    versions.add({ 'x.js': '1' }, local);
    const { entries } = versions;
    versions.add({ 'x.js': '1' }, { pid: 2 });
    expect(versions.entries).to.equal(entries);
    for (let count = 0; count < 2; count++) versions.add({ 'x.js': '2' }, local);
    expect(versions.entries.join(' ')).to.equal('x.js,1 x.js,2');
    expect(messages.map((message) => /differ in x.js\. Start the program again/.test(message))).to.eql([
      true,
    ]);
  });

  it('names up to nine files that differ, or eight and how many more', () => {
    const named = (names) => {
      const { versions, messages } = create();
      for (const hash of '12')
        versions.add(Object.fromEntries([...names].map((name) => [name, hash])), local);
      return /differ in (.*)\. Start/.exec(messages[0])[1];
    };
    expect(['abcdefghi', 'abcdefghij', ['/main', '/query'], ['/main']].map(named)).to.eql([
      'a, b, c, d, e, f, g, h and i',
      'a, b, c, d, e, f, g, h and 2 more',
      "the query in the module's URL",
      "the action's module or a file that it imports",
    ]);
  });

  it('stores the same hash of a whole version in whatever order its files were loaded', () => {
    const digest = [`/all ${codeHashOf('a,b,c')}`, codeHashOf('a,1,b,2,c,3')];
    for (const version of [
      { b: '2', a: '1', c: '3' },
      { c: '3', b: '2', a: '1' },
    ]) {
      const { versions } = create();
      versions.add(version, local);
      expect(versions.toJSON()).to.eql([digest, ...Object.entries(version)]);
    }
  });

  it('stores a difference even among more entries than there is room for', () => {
    const { versions } = create();
    const many = Object.fromEntries(range(30).map((n) => [`/${String(n).repeat(1000)}`, '1']));
    for (const hash of '12') versions.add({ ...many, 'x.js': hash }, local);
    expect(resume({ versions }).messages[0]).to.include('differs in x.js. ');
    expect(JSON.stringify(versions).length).to.be.within(22_000, 24_000);
  });

  it('compares what it has stored with later workers, and remembers a difference', () => {
    const first = create();
    first.versions.add({ 'x.js': '1', 'y.js': '1' }, local);
    expect(resume(first, { 'x.js': '1', 'y.js': '1' }).messages).to.eql([]);
    const second = resume(first, { 'x.js': '1', 'y.js': '2' });
    for (const { messages } of [second, resume(second)])
      expect(messages[0]).to.match(/job.checkpoint .* differs in y.js\. /);
  });

  it('still sees an edit to any file of a large project that has gained one since its first run', () => {
    const version = Object.fromEntries(range(1000).map((n) => [`src/módulo-${n}.js`, 'abcdef']));
    const [first, grown] = [create(), { ...version, 'new.js': '1' }];
    first.versions.add(version, local);
    const second = resume(first, grown);
    expect([second.messages, resume(second, grown).messages]).to.eql([[], []]);
    expect(resume(second, { ...grown, 'src/módulo-999.js': 'other' }).messages).to.have.length(1);
  });

  it('stores at most 24 kB of a large project, and still sees an edit to any file', () => {
    const version = Object.fromEntries(range(1000).map((n) => [`src/módulo-${n}.js`, 'abcdef']));
    const first = create();
    first.versions.add(version, local);
    expect(resume(first, version).messages).to.eql([]);
    const second = resume(first, { ...version, 'src/módulo-999.js': 'other' });
    const third = resume(first, Object.fromEntries(Object.keys(version).map((name) => [name, 'other'])));
    for (const each of [second, resume(second), third, resume(third)]) expect(each.messages).not.to.eql([]);
    for (const { versions } of [first, second, third])
      expect(Buffer.byteLength(JSON.stringify(versions))).to.be.at.most(24_000);
  });
});
