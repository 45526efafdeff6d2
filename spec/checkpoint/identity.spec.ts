import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect } from 'chai';
import { fingerprint } from '../../lib/checkpoint/fingerprint.js';
import { difference, identify } from '../../lib/checkpoint/identity.js';
import { encodeValue } from '../../lib/codec/write-value.js';
import { tempFolder } from '../support/helpers.js';

describe("the identity of a checkpoint's job", () => {
  let folder, checkpoint;
  const subjectOf = (action, { shared = undefined, isKeyed = false } = {}) => ({
    action,
    exportName: action.name,
    shared: encodeValue(shared),
    isKeyed,
  });
  const plain = (name, text = '() => 1') => ({ kind: 'text', name, text });
  const inModule = (path, name = 'work') => ({
    kind: 'export',
    name,
    module: pathToFileURL(join(folder, path)).href,
  });
  const identityOf = (...args) => identify(subjectOf(...args), checkpoint);
  const addPackage = (path, name) => {
    mkdirSync(join(folder, path));
    writeFileSync(join(folder, path, 'package.json'), JSON.stringify({ name }));
  };

  beforeEach(() => {
    folder = tempFolder();
    writeFileSync((checkpoint = join(folder, 'job.checkpoint')), '');
  });

  it('has the fields that the format names', () => {
    addPackage('app', 'shop');
    expect(identityOf(inModule('app/lib/a.js.d/b.mts'), { shared: { a: 1 }, isKeyed: true })).to.eql({
      action: 'work',
      module: { fromCheckpoint: 'app/lib/a.js.d/b', fromPackage: 'shop:lib/a.js.d/b' },
      shared: fingerprint({ a: 1 }),
      version: 3,
      isKeyed: true,
    });
    expect(identityOf(plain('work'))).to.eql({ action: 'work', shared: fingerprint(undefined), version: 3 });
  });

  it('knows a module by its real path, whatever its extension', () => {
    writeFileSync(join(folder, 'a.js'), '');
    symlinkSync(join(folder, 'a.js'), join(folder, 'link.js'));
    for (const name of ['link.js', 'a.cjs', 'a.mts', 'a.tsx'])
      expect(identityOf(inModule(name)).module.fromCheckpoint).to.equal('a');
  });

  it('knows a module that is no file by its URL', () => {
    const module = 'data:text/javascript,export default () => 1';
    const identity = identityOf({ kind: 'export', name: 'default', module });
    expect(identity)
      .to.include({ action: `default #${fingerprint(module).toString(36)}` })
      .and.not.have.key('module');
  });

  it('knows a plain function by its name, or by its text if the name is not its own', () => {
    const byText = `function #${fingerprint('() => 1').toString(36)}`;
    for (const name of ['', 'action', 'anonymous', 'default', 'default_12', 'job_default', '__vi_default__'])
      expect(identityOf(plain(name)).action, name).to.equal(byText);
    for (const name of ['work', 'transaction', 'actions', 'default_rate'])
      expect(identityOf(plain(name)).action).to.equal(name);
  });

  it('compares a plain function with a file of version 1 by the names that version 1 took as real', () => {
    const byText = `function #${fingerprint('() => 1').toString(36)}`;
    const shared = fingerprint(undefined);
    for (const [name, action] of [['default'], ['transaction'], ['actions'], ['action', byText]])
      expect(difference({ action: action ?? name, shared }, subjectOf(plain(name)), checkpoint)).to.equal(
        undefined,
      );
  });

  it('takes a module for the same if it has kept its place beside the checkpoint, or in its package', () => {
    for (const path of ['old', 'moved']) addPackage(path, 'shop');
    addPackage('other', 'other');
    const recorded = identityOf(inModule('old/a.js'));
    const compare = (action) => difference(recorded, subjectOf(action), checkpoint);
    writeFileSync(join(folder, 'old/package.json'), '{ "name": "renamed" }');
    for (const path of ['old/a.js', 'moved/a.js']) expect(compare(inModule(path))).to.equal(undefined);
    for (const action of [
      inModule('other/a.js'),
      inModule('moved/b.js'),
      inModule('moved/a.js', 'b'),
      plain('work'),
    ])
      expect(compare(action)).to.include('another action: "work" in shop:a, not "');
    expect(difference(identityOf(plain('work')), subjectOf(inModule('old/a.js')), checkpoint)).to.include(
      'another action',
    );
  });

  it('differs by `shared`, and by whether the job has a key', () => {
    const compare = (was, is) =>
      difference(identityOf(plain('work'), was), subjectOf(plain('work'), is), checkpoint);
    expect(compare({ shared: { a: 1, b: 2 } }, { shared: { b: 2, a: 1 } })).to.equal(undefined);
    expect(compare({ shared: 1 }, { shared: 2 })).to.include('another "shared"');
    expect(compare({ isKeyed: true }, {})).to.include('made with "key"');
    expect(compare({}, { isKeyed: true })).to.include('made without "key"');
  });
});
