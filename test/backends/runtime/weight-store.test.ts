/** Tests the clean-up of the temporary files that hold a large model's weights. */

import { mkdirSync, readdirSync, rmSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { WeightStore } from '../../../src/backends/runtime/weight-store.js';
import { withScratch } from '../../../src/common/files.js';
import { model } from '../../support/build.js';
import { collectGarbage } from '../../support/platform.js';
import { graphOf } from '../../support/run.js';

test("a freed weight's file is deleted, and one that cannot be deleted does not crash the process", () =>
  withScratch(async (scratch) => {
    const store = new WeightStore(scratch, false);
    const wide = { from: 64, to: 64 };
    const source = model((net, x) => net.conv(net.conv(x, wide), wide), { shape: [1, 64, 4, 4] });
    const folder = dirname(await store.writeModel(graphOf(source)));
    const listWeights = () => readdirSync(folder).filter((name) => name.endsWith('.data'));
    const [locked, other] = listWeights();
    // Deleting a folder as a file throws, as deleting a mapped file does on Windows.
    rmSync(join(folder, locked));
    mkdirSync(join(folder, locked));

    await collectGarbage();
    expect([other, listWeights()]).toEqual([expect.any(String), [locked]]);
    expect(await store.writeModel(graphOf(source))).toContain(folder);
  }));
