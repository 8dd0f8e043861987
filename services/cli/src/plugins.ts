export { plugins } from '#libs/connectors/plugins';
