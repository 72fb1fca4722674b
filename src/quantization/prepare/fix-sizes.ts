import type { ShapeOptions } from '../../common/api/options.js';
import { KenosisError } from '../../common/errors.js';
import type { Dataset } from '../../data/dataset.js';
import { describeInput, fitsShape } from '../../data/inputs.js';
import { resolveRequestedShape } from '../../data/synthetic-inputs.js';
import type { Graph } from '../../ir/graph/graph.js';

/** Declares each open size of a graph's inputs: as `shapes` has it, or else as the largest among the samples. */
export async function fixSizes(graph: Graph, samples: Dataset, shapes: ShapeOptions['shapes'] = {}): Promise<void> {
  const stranger = Object.keys(shapes).find((name) => !graph.inputs.some((input) => input.name === name));
  if (stranger)
    throw new KenosisError(
      'invalid-option',
      `--shape names "${stranger}", which is no input. \`kenosis inspect\` lists them.`,
    );
  const given = graph.inputs.map((input) => resolveRequestedShape(graph, input, shapes));
  for (const [at, input] of graph.inputs.entries()) {
    const dims = given[at];
    if (!dims || fitsShape(input, dims)) continue;
    const problem = `--shape ${input.name}=${dims.join('x')} does not fit input ${describeInput(input)}`;
    throw new KenosisError('invalid-option', `${problem}. Keep its fixed sizes, and choose only the open ones.`);
  }
  const largest = new Map<string, number[]>();
  for await (const { feed } of samples.stream('Reading samples'))
    for (const [name, { dims }] of Object.entries(feed))
      largest.set(
        name,
        dims.map((size, axis) => Math.max(size, largest.get(name)?.[axis] ?? 0)),
      );
  for (const [at, input] of graph.inputs.entries())
    input.declared = { type: input.declared?.type, dims: given[at] ?? largest.get(input.name) ?? input.declared?.dims };
}
