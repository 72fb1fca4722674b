/**
 * The default model family: one graph, which each sample calls once. Other families reuse its functions for one of
 * their graphs.
 *
 * A *family* recognizes one kind of model and opens its samples. Its *protocol* calls the model's graphs, or *parts*,
 * on a sample.
 */

import { type NamedTensors, reportFailureAsModelError } from '../../backends/runtime/session.js';
import type { ShapeOptions } from '../../common/api/options.js';
import { KenosisError } from '../../common/errors.js';
import type { Scratch } from '../../common/files.js';
import type { SampleSource } from '../../data/data-source.js';
import { type OpenDataOptions, type OpenedData, openData } from '../../data/open.js';
import { runOnSyntheticInputs } from '../../data/run-on-synthetic.js';
import type { ModelFile } from '../../ir/onnx/read.js';
import { createSequentialProtocol } from '../protocols/sequential.js';
import type { ModelFamily } from './family.js';

/** Opens samples that fill the inputs of one graph. */
export function openSamplesForGraph(
  { graph, path }: ModelFile,
  source: SampleSource,
  openOptions: OpenDataOptions,
  scratch: Scratch,
): Promise<OpenedData> {
  return openData(source, graph, { ...openOptions, modelPath: path }, scratch);
}

/**
 * Returns synthetic inputs on which a graph has been shown to run.
 *
 * @throws KenosisError if the graph runs on none of the synthetic inputs that are tried.
 */
export async function createSyntheticFeedForGraph(
  { name, graph }: ModelFile,
  options: ShapeOptions,
): Promise<NamedTensors> {
  const run = await reportFailureAsModelError(name, () => runOnSyntheticInputs(graph, options));
  if (run) return run.feed;
  const remedy = 'Pass --size HxW or --input NAME=VALUE, or give one real sample with --calib';
  throw new KenosisError(
    'invalid-option',
    `${name} does not run on synthetic inputs, so the result could not be checked. ${remedy}.`,
  );
}

/** Any single graph whose inputs the samples fill, whether they are images, texts, audio or arrays. */
export const SINGLE_GRAPH: ModelFamily = {
  name: 'single graph',
  // The string is the evidence for this family, which is shown to the user.
  recognize: ({ parts }) => (parts.length === 1 ? 'it has one graph' : undefined),
  describeParts: () => [{ role: 'the whole model' }],
  openSamples: (source, { main }, openOptions, scratch) => openSamplesForGraph(main, source, openOptions, scratch),
  createSyntheticSample: ({ main }, options) => createSyntheticFeedForGraph(main, options),
  createProtocol: createSequentialProtocol,
};
