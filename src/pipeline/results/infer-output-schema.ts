/**
 * Works out what a model's outputs mean, for `inspect`. That is its *output schema*: the task heads, such as class
 * scores or boxes, the states that are fed back into the next call, and the outputs of unknown meaning.
 */

import { ignoreRuntimeFailure } from '../../backends/runtime/session.js';
import type { OutputMeaning } from '../../common/api/measures.js';
import type { InspectOptions } from '../../common/api/options.js';
import type { InspectResult } from '../../common/api/results.js';
import { KenosisError } from '../../common/errors.js';
import type { Job } from '../../common/job.js';
import { runOnSyntheticInputs } from '../../data/run-on-synthetic.js';
import { splitIntoExamples } from '../../evaluation/fidelity/example-outputs.js';
import { inferOutputSchema, type OutputSchema } from '../../evaluation/output-schema/output-schema.js';
import type { OutputSlice } from '../../evaluation/tasks/task.js';
import type { ModelFile } from '../../ir/onnx/read.js';
import { readKenosisMetadata } from '../../ir/onnx/record.js';
import { collectModelEvidence } from '../../quantization/prepare/run-context.js';

/** Converts a slice, which is an output or some of its columns, to an entry of the result. */
function toOutputMeaning(
  { output, columns, role }: OutputSlice,
  meaning: OutputMeaning['meaning'],
  evidence: string,
): OutputMeaning {
  return { output, columns: columns ?? null, role, meaning, from: evidence, guessed: false };
}

/**
 * Lists what each slice holds. A head's `from` names the evidence for its task, and `guessed` says that only shapes and
 * values were seen.
 */
function listOutputMeanings({ heads, states, unknownSlices }: OutputSchema): OutputMeaning[] {
  return [
    ...heads.flatMap(({ kind, outputSlices, from, guessed }) =>
      outputSlices.map((slice) => ({ ...toOutputMeaning(slice, kind, from), guessed })),
    ),
    ...states.map(({ input, output }) =>
      toOutputMeaning({ output, role: `the next call's "${input}"` }, 'state', 'its name'),
    ),
    ...unknownSlices.map((slice) => toOutputMeaning(slice, 'unknown', 'no evidence')),
  ];
}

/**
 * Infers the output schema from one run on synthetic inputs, or returns null if the model does not run on those.
 * Where a head's task is only guessed from shapes and values, `quantize` may infer another from real samples.
 * The public JSON calls the result `use`.
 */
export async function inferOutputMeanings(
  file: ModelFile,
  options: InspectOptions,
  job: Job,
): Promise<InspectResult['use']> {
  // A model that Kenosis wrote records its image size and constant inputs in its metadata.
  const record = readKenosisMetadata(file.graph, file.name);
  // What is known about the outputs before the model runs, such as from `--task` and its config files.
  const modelEvidence = collectModelEvidence(file, options.task, job);
  const size = options.size ?? record?.preprocessing?.size;
  const inputs = { ...record?.inputs, ...options.inputs };
  const run = await ignoreRuntimeFailure(runOnSyntheticInputs(file.graph, { size, inputs })).catch((error: unknown) => {
    // A model whose inputs cannot be synthesized can still be inspected.
    if (!(error instanceof KenosisError) || error.code === 'aborted') throw error;
  });
  if (!run) return null;
  // An example is one item of the batch. The first is enough to infer the schema from.
  const examples = splitIntoExamples({ names: [''], feed: run.feed }, run.outputs);
  const schema = inferOutputSchema(modelEvidence, examples.slice(0, 1));
  return { outputs: listOutputMeanings(schema), states: schema.states.map(({ input, output }) => ({ input, output })) };
}
