import type { DataSource, ShapeOptions } from '../api/options.js';
import { runOnMadeUp } from '../data/made-up.js';
import { type Data, type OpenOptions, openData } from '../data/open.js';
import type { ModelFile } from '../onnx/read.js';
import { inTurn } from '../protocols/in-turn.js';
import { blamingModel, type Feed } from '../runtime/session.js';
import { KenosisError } from '../support/errors.js';
import type { Scratch } from '../support/files.js';
import type { Family } from './family.js';

/** Opens samples that fill the inputs of one graph. */
export function openFor(
  { graph, path }: ModelFile,
  source: DataSource,
  opening: OpenOptions,
  scratch: Scratch,
): Promise<Data> {
  return openData(source, graph, { ...opening, modelPath: path }, scratch);
}

export async function madeUpFor({ name, graph }: ModelFile, options: ShapeOptions): Promise<Feed> {
  const run = await blamingModel(name, () => runOnMadeUp(graph, options));
  if (run) return run.feed;
  const remedy = 'Pass --size HxW or --input NAME=VALUE, or give one real sample with --calib';
  throw new KenosisError(
    'invalid-option',
    `${name} does not run on made-up inputs, so the result could not be checked. ${remedy}.`,
  );
}

/** Any one graph whose inputs the samples fill: pictures, texts, recordings or arrays. */
export const SINGLE_GRAPH: Family = {
  name: 'single graph',
  recognize: ({ parts }) => (parts.length === 1 ? 'it has one graph' : undefined),
  parts: () => [{ role: 'the whole model' }],
  open: (source, { main }, opening, scratch) => openFor(main, source, opening, scratch),
  madeUp: ({ main }, options) => madeUpFor(main, options),
  protocol: inTurn,
};
