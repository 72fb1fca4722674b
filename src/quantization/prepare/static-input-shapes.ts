/**
 * Replaces a graph's dynamic input dimensions with fixed ones, as Qualcomm's NPU (the HTP, run through the QNN
 * execution provider) requires.
 */

import type { ShapeOptions } from '../../common/api/options.js';
import { KenosisError } from '../../common/errors.js';
import type { Dataset } from '../../data/dataset.js';
import { describeInput, fitsShape } from '../../data/inputs.js';
import { resolveRequestedShape } from '../../data/synthetic-inputs.js';
import type { Graph } from '../../ir/graph/graph.js';

/** Returns, for each input, the largest size of each axis among the samples. */
async function findLargestDims(samples: Dataset): Promise<Map<string, number[]>> {
  const largestDims = new Map<string, number[]>();
  for await (const { feed } of samples.stream('Reading samples')) {
    for (const [name, { dims }] of Object.entries(feed)) {
      const largestSoFar = largestDims.get(name);
      largestDims.set(
        name,
        dims.map((size, axis) => Math.max(size, largestSoFar?.[axis] ?? 0)),
      );
    }
  }
  return largestDims;
}

/**
 * Declares a static shape for each input, in place: the one that `--shape` requests, or else the largest among the
 * samples.
 * @throws If a name in `--shape` is not an input's, or a requested shape contradicts a dimension that is already fixed.
 */
export async function makeInputShapesStatic(
  graph: Graph,
  samples: Dataset,
  shapes: ShapeOptions['shapes'] = {},
): Promise<void> {
  const unknownName = Object.keys(shapes).find((name) => !graph.inputs.some((input) => input.name === name));
  if (unknownName)
    throw new KenosisError(
      'invalid-option',
      `--shape names "${unknownName}", which is no input. \`kenosis inspect\` lists them.`,
    );
  const requestedDims = graph.inputs.map((input) => resolveRequestedShape(graph, input, shapes));
  for (const [index, input] of graph.inputs.entries()) {
    const dims = requestedDims[index];
    if (!dims || fitsShape(input, dims)) continue;
    const problem = `--shape ${input.name}=${dims.join('x')} does not fit input ${describeInput(input)}`;
    throw new KenosisError('invalid-option', `${problem}. Keep its fixed sizes, and choose only the dynamic ones.`);
  }
  const largestDims = await findLargestDims(samples);
  for (const [index, input] of graph.inputs.entries()) {
    const dims = requestedDims[index] ?? largestDims.get(input.name) ?? input.declared?.dims;
    input.declared = { type: input.declared?.type, dims };
  }
}
