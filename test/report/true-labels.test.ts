/** Tests that the gallery shows each sample's true label, and which model got it right. */

import { expect, test } from 'vitest';
import { withScratch } from '../../src/common/files.js';
import { Job } from '../../src/common/job.js';
import { identifyModel } from '../../src/models/families/families.js';
import { getGraphs, readFileOrFolder } from '../../src/models/read-folder.js';
import { createBaseline } from '../../src/quantization/prepare/run-context.js';
import { collectReportDetails } from '../../src/report/examples.js';
import { renderGallery } from '../../src/report/gallery.js';
import { model } from '../support/build.js';
import { fixture, graphOf } from '../support/run.js';

const CLASSES = ['cat', 'dog', '<b>bird</b>'];

/** Builds a classifier that predicts one class for every image. */
const alwaysPredicting = (classId) =>
  model(
    (net, x) => {
      const scores = net.op('Flatten', net.pool(net.conv(x, { from: 1, to: CLASSES.length })));
      return net.op('Softmax', net.op('Add', [scores, net.floats(CLASSES.map((_, id) => (id === classId ? 10 : 0)))]));
    },
    { shape: [1, 1, 12, 12] },
  );

test('a card names the true class, and marks each prediction as right or wrong', async () => {
  const job = new Job();
  const folder = fixture('calib', '8-bag');
  const fp32 = readFileOrFolder(alwaysPredicting(0));
  const quantized = [graphOf(alwaysPredicting(1))];
  const identified = await identifyModel(fp32, [folder], {}, job);
  const cards = await withScratch(async (scratch) => {
    const source = await identified.family.openSamples([folder], fp32, { options: {}, job }, scratch);
    const data = source.all.subsample(4);
    const protocol = await identified.family.createProtocol(fp32, {}, source);
    const metrics = await createBaseline(identified, protocol, 'classes', job).compareModel(quantized, data);
    const trueLabels = new Map(CLASSES.map((_, classId) => [data.names[classId], classId]));
    const comparison = { protocol, data, source, metrics, classes: CLASSES, trueLabels };
    const { worstSamples } = await collectReportDetails([getGraphs(fp32), quantized], comparison);
    return data.names.map((name) => renderGallery(worstSamples.filter(({ sample }) => sample === name)).markup);
  });

  // A line in the warning colour gets an exclamation mark.
  const readLines = (card) =>
    [...card.matchAll(/<p(?: class="(bad)?")?>(.*?)<\/p>/g)].map(
      ([, bad, line]) => `${bad ? '! ' : ''}${line.replace(/<.*?>/g, '')}`,
    );
  expect(cards.map(readLines)).toEqual([
    ['Label cat', 'FP32 cat ✓ right', '! INT8 dog ✗ wrong'],
    ['Label dog', '! FP32 cat ✗ wrong', 'INT8 dog ✓ right'],
    ['Label &#60;b&#62;bird&#60;/b&#62;', '! FP32 cat ✗ wrong', '! INT8 dog ✗ wrong'],
    ['FP32 cat', '! INT8 dog'],
  ]);
});
