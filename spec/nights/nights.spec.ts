import { expect } from 'chai';
import { tempFolder } from '../support/helpers.js';
import { playNights } from './play.js';

describe('incremental jobs over many nights', function () {
  this.timeout(180_000);
  const seed = Number(process.env.SEED ?? 1);

  it('give what a first run does, whatever changes and wherever they are killed', async () => {
    expect(await playNights({ root: tempFolder(), seed, nightCount: 8 })).to.be.above(0);
  });

  it('give what a first run over all files that there ever were does, with "keepRemoved"', async () => {
    expect(await playNights({ root: tempFolder(), seed, nightCount: 6, keepRemoved: true })).to.be.above(0);
  });
});
