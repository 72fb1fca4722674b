import { expect, test } from 'vitest';
import { quantize } from '../../../src/index.js';
import { model } from '../../support/build.js';
import { samples } from '../../support/run.js';

test('a CNN tries every range config, even where no held-out sample is clipped', async () => {
  const source = model((net, x) => net.conv(net.block(x)));
  const [feed] = samples(source, 1);
  const log = [];
  await quantize(source, { calib: Array(16).fill(feed), precision: 'int8', onLog: (line) => log.push(line) });
  const tried = log.flatMap((line) => /^The trial with (.*) has/.exec(line)?.[1] ?? []);
  expect(tried).toEqual(['equalized ranges', 'a wide range margin', 'min/max ranges']);
});
