/** Infers a model's task from the class name in the `architectures` field of a transformers `config.json`. */

import { type JsonObject, type ModelConfig, readConfigNumber } from './fields.js';

/**
 * The `--task` value for each pattern of transformers class names, such as "BertForMaskedLM". The first match wins. A
 * task says what the outputs mean, and so selects the metric that compares them with FP32's.
 */
const TASK_BY_ARCHITECTURE: [RegExp, NonNullable<ModelConfig['task']>][] = [
  // Logits over the vocabulary at each position.
  [/(ForCausalLM|LMHeadModel|ForMaskedLM|ForConditionalGeneration|MarianMTModel)$/, 'tokens'],
  // One class for each token or audio frame.
  [/For(Token|AudioFrame)Classification$/, 'tags'],
  // Logits for the start and the end of an answer.
  [/ForQuestionAnswering(Simple)?$/, 'spans'],
  // Speech recognition with connectionist temporal classification (CTC).
  [/ForCTC$/, 'words'],
  // A synthesized waveform.
  [/^(VitsModel|SpeechT5HifiGan)$/, 'speech'],
  // Boxes with classes and scores.
  [/ForObjectDetection$/, 'detections'],
  // One class for each pixel.
  [/ForSemanticSegmentation$/, 'masks'],
  // One continuous value for each pixel.
  [/ForDepthEstimation$/, 'maps'],
  // The positions of a body's joints.
  [/ForPoseEstimation$/, 'keypoints'],
  // An output image.
  [/ForImageSuperResolution$/, 'images'],
  // One class for the whole input.
  [/(Classification(WithTeacher)?|ForMultipleChoice)$/, 'classes'],
];

/**
 * Returns the task that a `config.json` implies, with the blank id of a CTC model or the sample rate of a speech
 * synthesizer. `classNames` are those in the same file's `id2label`.
 */
export function readTaskFromArchitecture(
  configJson: JsonObject,
  classNames: readonly string[] | undefined,
): ModelConfig {
  const architecture = String([configJson.architectures].flat()[0]);
  const task = TASK_BY_ARCHITECTURE.find(([pattern]) => pattern.test(architecture))?.[1];
  if (task === 'words') return { task, blankTokenId: readConfigNumber(configJson.pad_token_id) };
  if (task === 'speech') return { task, sampleRate: readConfigNumber(configJson.sampling_rate) };
  if (task !== 'classes') return { task };
  // The task 'labels' is multi-label classification: each class has an independent score.
  if (configJson.problem_type === 'multi_label_classification') return { task: 'labels' };
  // A classifier with one label outputs a single score, as a reranker does. The task 'ranking' compares its order.
  const labelCount = classNames?.length ?? readConfigNumber(configJson.num_labels);
  if (labelCount === 1) return { task: 'ranking' };
  // A regression with several outputs matches no task.
  return configJson.problem_type === 'regression' ? {} : { task };
}
