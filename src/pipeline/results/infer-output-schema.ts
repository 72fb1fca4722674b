import { ignoreRuntimeFailure } from '../../backends/runtime/session.js';
import type { OutputMeaning } from '../../common/api/measures.js';
import type { InspectOptions } from '../../common/api/options.js';
import type { InspectResult } from '../../common/api/results.js';
import { KenosisError } from '../../common/errors.js';
import type { Job } from '../../common/job.js';
import { runOnSyntheticInputs } from '../../data/run-on-synthetic.js';
import { splitIntoExamples } from '../../evaluation/fidelity/examples.js';
import { inferOutputSchema, type OutputSchema } from '../../evaluation/output-schema/output-schema.js';
import type { OutputField } from '../../evaluation/tasks/task.js';
import type { ModelFile } from '../../ir/onnx/read.js';
import { readRecord } from '../../ir/onnx/record.js';
import { collectModelEvidence } from '../../quantization/prepare/run-context.js';

function meaningsIn({ heads: answers, states, unknownFields: unknown }: OutputSchema): OutputMeaning[] {
  const meant = (
    { output, columns, role }: OutputField,
    meaning: OutputMeaning['meaning'],
    from: string,
  ): OutputMeaning => {
    return { output, columns: columns ?? null, role, meaning, from, guessed: false };
  };
  return [
    ...answers.flatMap(({ kind, fields, from, guessed }) =>
      fields.map((own) => ({ ...meant(own, kind, from), guessed })),
    ),
    ...states.map(({ input, output }) => meant({ output, role: `the next call's "${input}"` }, 'state', 'its name')),
    ...unknown.map((field) => meant(field, 'unknown', 'no evidence')),
  ];
}

/** The use as it shows on a made-up sample. Real ones may change what is only guessed. */
export async function describeOutputSchema(
  file: ModelFile,
  options: InspectOptions,
  job: Job,
): Promise<InspectResult['use']> {
  const record = readRecord(file.graph, file.name);
  const evidence = collectModelEvidence(file, options.task, job);
  const size = options.size ?? record?.preprocessing?.size;
  const inputs = { ...record?.inputs, ...options.inputs };
  const run = await ignoreRuntimeFailure(runOnSyntheticInputs(file.graph, { size, inputs })).catch((error: unknown) => {
    // Inputs that cannot be made up are no fault of the model.
    if (!(error instanceof KenosisError) || error.code === 'aborted') throw error;
  });
  if (!run) return null;
  const use = inferOutputSchema(evidence, splitIntoExamples({ names: [''], feed: run.feed }, run.outputs).slice(0, 1));
  return { outputs: meaningsIn(use), states: use.states.map(({ input, output }) => ({ input, output })) };
}
